"""The ids of a dataset's baskets. An event holds only its basket's number, or -1 for none.

A log may have a basket for nearly every row. So the ids are kept as bytes, which can be on disk
like the events, and are never all in one table in memory.
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import polars as pl

from coded_als.base.arrays import Array, balanced_slices
from coded_als.base.scratch import Scratch, Spool, in_parts

_END = "\0"  # follows each id
_PANEL_EVENTS = 1 << 16  # how many events' ids are text in memory at once
_PANEL_BYTES = 1 << 20


@dataclass(frozen=True)
class BasketIds:
    """The ids in UTF-8, end to end, and where each one starts, followed by the total length."""

    text: Array
    starts: Array

    def __len__(self) -> int:
        return len(self.starts) - 1

    def of(self, numbers: Array) -> pl.Series:
        """Return the id of each of these baskets, or null for -1."""
        distinct, places = np.unique(numbers, return_inverse=True)
        parts = [pl.Series([None] * int((distinct < 0).sum()), dtype=pl.String)]
        distinct = distinct[distinct >= 0]
        firsts = self.starts[distinct]
        sizes = self.starts[distinct + 1] - firsts
        bounds = np.append(0, sizes.cumsum())
        for some in balanced_slices(bounds, 1 + int(bounds[-1]) // _PANEL_BYTES):
            shifts = np.repeat(firsts[some] - bounds[some], sizes[some])
            text = self.text[shifts + np.arange(bounds[some.start], bounds[some.stop])]
            whole = pl.Series([text[:-1].tobytes()]).cast(pl.String)
            parts.append(whole.str.split(_END).explode())
        return pl.concat(parts, rechunk=True).gather(places)


class BasketWriter:
    """Collects the baskets of events, batch by batch. One id may get several numbers."""

    def __init__(self, scratch: Scratch) -> None:
        self._numbers, self._text, self._starts = (Spool(_sparing(scratch)) for _ in range(3))
        self._starts.append(np.zeros(1, np.int64))

    def add(self, ids: pl.Series) -> None:
        """Take the ids of the next events, with null for an event that has no basket."""
        is_first = ids.ne_missing(ids.shift()) & ids.is_not_null()
        numbers = is_first.to_numpy().cumsum() - 1
        self.add_numbered(np.where(ids.is_null().to_numpy(), -1, numbers), ids.filter(is_first))

    def add_numbered(self, numbers: Array, ids: pl.Series) -> None:
        """Take events whose baskets are positions in `ids`, or -1."""
        known = self._starts.count - 1
        dtype = np.int32 if known + len(ids) < 2**31 else np.int64
        self._numbers.append(np.where(numbers < 0, -1, numbers.astype(dtype) + known))
        if len(ids):
            ids = ids.str.replace_all(_END, "\ufffd", literal=True) + _END
            ends = ids.str.len_bytes().to_numpy().cumsum(dtype=np.int64)
            self._starts.append(self._text.count + ends)
            self._text.append(np.frombuffer(ids.str.join().cast(pl.Binary).item(), np.uint8))

    def finish(self) -> tuple[Array, BasketIds] | tuple[None, None]:
        """Return each event's number and the ids, unless no event has a basket."""
        if not self._text.count:
            return None, None
        return self._numbers.whole(), BasketIds(self._text.whole(), self._starts.whole())


def numbered_by_user(
    numbers: Array, ids: BasketIds, user_starts: Array, scratch: Scratch
) -> tuple[Array, BasketIds] | tuple[None, None]:
    """Return one number for each pair of user and id, and only the ids that events have.

    The events are ordered by user. Two users never share a basket, since many shops count each
    customer's orders from 1.
    """
    writer = BasketWriter(scratch)
    for users in balanced_slices(user_starts, 1 + len(numbers) // _PANEL_EVENTS):
        starts = user_starts[users.start : users.stop + 1]
        owners = np.arange(len(starts) - 1).repeat(np.diff(starts))
        events = pl.DataFrame({"user": owners, "id": ids.of(numbers[starts[0] : starts[-1]])})
        baskets = events.drop_nulls().unique().sort("user", "id").with_row_index("number")
        own = events.join(baskets, ["user", "id"], "left", maintain_order="left")["number"]
        writer.add_numbered(own.cast(pl.Int64).fill_null(-1).to_numpy(), baskets["id"])
    return writer.finish()


def _sparing(scratch: Scratch) -> Scratch:
    """Return a scratch that goes to disk sooner, as the room for each entry allows for no ids."""
    return replace(scratch, most=scratch.most / 8)


def concatenated(tables: list[BasketIds], scratch: Scratch) -> BasketIds:
    """Return the ids of these tables, one table after another."""
    scratch = _sparing(scratch)
    sizes = np.cumsum([0, *(len(table.text) for table in tables)])
    ends = (
        part + size
        for table, size in zip(tables, sizes, strict=False)
        for part in in_parts(table.starts[1:])
    )
    starts = scratch.joined(chain([sizes[:1]], ends), 1 + sum(map(len, tables)), np.int64)
    return BasketIds(scratch.joined((t.text for t in tables), int(sizes[-1]), np.uint8), starts)
