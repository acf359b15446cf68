"""Which events a job keeps back, to measure its model and to compare its trials.

Under `next`, trials are measured on validation queries. A query is a user's history up to some
event, with the `next` events after it as the right answer. One user may give several queries.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from coded_als.api import Dataset, JobOptions
from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.scratch import Scratch
from coded_als.data.events import Events
from coded_als.data.ratings import Ratings
from coded_als.schema.options import duration_of, seconds_of
from coded_als.solvers.prepared import Prepared
from coded_als.training.holdouts import without_last, without_later, without_share

# The fraction of entries that trials are measured on, as chosen on MovieLens and Gowalla.
# Ranking is far noisier than rating, so it needs more.
_SHARE = {"ranking": 0.2, "rating": 0.1}
_ENOUGH_QUERIES, _MOST_QUERIES = 3000, 10_000


def needing_times(options: JobOptions) -> list[str]:
    """Return the names of the options that are set and that need the entries' times."""
    names = [
        name
        for name in ("next", "cutoff", "horizon", "recency", "transitions")
        if getattr(options, name)
    ]
    return names + ["split=latest"] * (options.split == "latest")


def check_times(options: JobOptions, dataset: Dataset) -> None:
    if (names := needing_times(options)) and not dataset.has_times:
        raise Problem(
            f"{names[0]} needs each entry's time, and the data has none; give it again with time "
            "set to its column of times, or with ordered (--ordered) if its rows are oldest first"
            + (", or use split=random" if options.split == "latest" else "")
        )
    if (options.cutoff or options.horizon) and dataset.reading.ordered:
        name = "cutoff" if options.cutoff else "horizon"
        raise Problem(f"{name} needs times, and this data has only an order; use next")


def splits_by_date(options: JobOptions) -> bool:
    """Return whether the job is measured on what all users did after one moment."""
    return bool(options.cutoff or options.horizon)


def with_holdout(data: Prepared, options: JobOptions, *, in_baskets: bool = False) -> Prepared:
    """Return the data without what `holdout` keeps back. `next` may be counted in baskets."""
    if not options.holdout:
        return data
    if splits_by_date(options):
        return without_later(
            data, *_period(data, options), options.next, options.seed, in_baskets=in_baskets
        )
    if options.next:
        return without_last(data, options.next, options.seed, options.next, in_baskets=in_baskets)
    return without_share(data, options.holdout, options.seed, options.split)


def for_trials(data: Prepared, options: JobOptions, goal: str) -> Prepared:
    """Return the training events without those that trials are measured on."""
    seed = options.seed, 1
    if splits_by_date(options) and not options.holdout:
        return without_later(data, *_period(data, options), options.next, seed)
    if splits_by_date(options):  # the holdout took that period, so trials need an earlier one
        times = _times(data)
        sample = times[:: 1 + len(times) // 10**6]
        time = float(np.nanquantile(sample, 1 - _SHARE[goal] / 2))
        if options.horizon:  # as long as the holdout's, if that leaves half of the events
            start = np.fmax.reduce(times) - duration_of(options.horizon)
            time = float(max(start, np.nanmedian(sample)))
        if not (sample > time).any():
            return without_share(data, _SHARE[goal], seed, "latest")
        return without_later(data, time, math.inf, options.next, seed)
    if not options.next:
        return without_share(data, _SHARE[goal], seed, options.split)
    # With few users, one query each could not tell trials apart. So enough of each user's last
    # events are held out for several queries.
    counts = np.diff(data.events.cells.indptr)
    most = math.ceil(_ENOUGH_QUERIES / max(1, int((counts > 1).sum())))
    per_user = np.clip(counts * _SHARE[goal] // options.next, 1, most if goal == "ranking" else 1)
    return without_last(data, per_user * options.next, seed, (options.next, goal))


def queries(whole: Prepared, split: Prepared, options: JobOptions) -> tuple[Prepared, Array]:
    """Return the validation queries as data with a row for each, and the row of each one's user.

    `split` is what `for_trials` made of `whole`, under `next`. The later histories of a user
    include events that no model was trained on, as after live events.
    """
    assert options.next
    events, times, kept = whole.events, _times(whole), np.diff(split.events.cells.indptr)
    cells, order = (
        events.cells,
        np.concatenate([at for _, at in events.in_time_order((options.seed, 1))]),
    )
    per_user = np.ceil((np.diff(cells.indptr) - kept) / options.next).astype(int)
    owners = np.arange(len(per_user)).repeat(per_user)
    turn = np.arange(len(owners)) - np.searchsorted(owners, owners)
    chosen = np.sort(np.random.default_rng(options.seed).permutation(len(owners))[:_MOST_QUERIES])
    owners, firsts = owners[chosen], cells.indptr[owners[chosen]]
    asked_at = firsts + kept[owners] + turn[chosen] * options.next
    ends = np.minimum(asked_at + options.next, cells.indptr[owners + 1])

    def between(begins: Array, stops: Array) -> Events:
        places = np.concatenate([np.sort(order[a:b]) for a, b in zip(begins, stops, strict=True)])
        parts = cells.data[places], cells.indices[places], np.append(0, np.cumsum(stops - begins))
        return Events(csr_array(parts, (len(owners), cells.shape[1])), times[places], events.rule)

    past = between(firsts, asked_at)
    (histories, when), (test, _) = (e.merged(Scratch()) for e in (past, between(asked_at, ends)))
    ratings = Ratings(histories, owners.astype(str), whole.ratings.item_ids)
    selection = split.selection.then("queries", options.seed)
    return Prepared(ratings, selection, histories, split.value_map, when, test, past), owners


def _period(data: Prepared, options: JobOptions) -> tuple[float, float]:
    """Return the times after which, and up to which, `cutoff` and `horizon` have a job measured."""
    length = duration_of(options.horizon) if options.horizon else math.inf
    if options.cutoff:
        return seconds_of(options.cutoff), seconds_of(options.cutoff) + length
    return float(np.fmax.reduce(_times(data))) - length, math.inf


def _times(data: Prepared) -> Array:
    """Return the training events' times, for a job that `check_times` has let pass."""
    assert data.events.times is not None
    return data.events.times
