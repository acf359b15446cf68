"""Recognises rows that were added before, whatever their order and their file's format."""

from collections.abc import Iterator

import numpy as np
import xxhash

from coded_als.base.arrays import Array
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import row_panels

_PANEL_EVENTS = 1 << 18
_SAMPLE = 100_000  # the most new events that are looked for among the old


def row_digest(ratings: Ratings, *, with_times: bool) -> str:
    """Return a hash of all the events. It is a sum, so their order does not matter.

    Datasets store it, so it must never change.
    """
    total = sum(int(hashes.sum()) for hashes in _hashes(ratings, with_times=with_times))
    return f"{total % 2**64:016x}"


def share_known(old: Ratings, new: Ratings) -> float:
    """Return the share of the new events that the old ones have too, with their value and time."""
    step = 1 + new.event_count // _SAMPLE
    wanted = np.sort(np.concatenate([h[::step].copy() for h in _hashes(new, with_times=True)]))
    distinct, counts = np.unique(wanted, return_counts=True)
    is_known = np.zeros(len(distinct), bool)
    assert new.events.times is not None
    for hashes in _hashes(old, with_times=True, since=np.fmin.reduce(new.events.times)):
        places = np.searchsorted(distinct, hashes).clip(max=len(distinct) - 1)
        is_known[places[distinct[places] == hashes]] = True
    return float(counts[is_known].sum() / len(wanted))


def _hashes(ratings: Ratings, *, with_times: bool, since: float | None = None) -> Iterator[Array]:
    """Yield a hash of each event, or of each from a time on, a few users at a time.

    It covers the user, the item, the value and the time. Without times, it covers the basket.
    """
    events, items = ratings.events, _of_texts(ratings.item_ids.tolist())
    times = events.times if with_times else None
    for rows, panel in row_panels(events.cells, _PANEL_EVENTS):
        first = int(events.cells.indptr[rows.start])
        span = slice(first, first + panel.nnz)
        kept = slice(None) if since is None or times is None else times[span] >= since
        users = np.arange(rows.start, rows.stop).repeat(np.diff(panel.indptr))[kept]
        distinct, owners = np.unique(users, return_inverse=True)
        # One format holds a value as float32, or a time in milliseconds, where another has more.
        with np.errstate(over="ignore"):
            values = (panel.data[kept].astype(np.float32) + np.float32(0)).view(np.uint32)
        fields = [_of_texts(ratings.user_ids[distinct].tolist())[owners]]
        fields += [items[panel.indices[kept]], values.astype(np.uint64)]
        if times is not None:
            milliseconds = np.nan_to_num(np.floor(times[span][kept] * 1e3 + 0.25), nan=0.5)
            fields.append(milliseconds.view(np.uint64))
        elif events.baskets is not None and events.basket_ids:
            numbers, places = np.unique(events.baskets[span], return_inverse=True)
            ids = events.basket_ids.of(numbers).fill_null("")
            fields.append(_of_texts(ids.to_list())[places])
        hashes = np.zeros(len(users), np.uint64)
        for field in fields:
            hashes = _mixed(hashes ^ field)
        yield hashes


def _of_texts(texts: list[str]) -> Array:
    hashes = (xxhash.xxh3_64_intdigest(text.encode()) for text in texts)
    return np.fromiter(hashes, np.uint64, len(texts))


def _mixed(numbers: Array) -> Array:
    """Return each number with its bits spread over all 64, by the constants of SplitMix64."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        numbers = (numbers ^ numbers >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(numbers ^ numbers >> np.uint64(31))
