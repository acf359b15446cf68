"""A dataset's events, and the matrix that merging their repeated pairs gives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, balanced_slices
from coded_als.base.repeats import settled
from coded_als.base.scratch import Scratch, in_parts
from coded_als.data.baskets import BasketIds
from coded_als.data.sparse import Sparse, row_panels

Seed = int | tuple[int, ...]

_SORTED_EVENTS = 1 << 17  # events sorted by time at once, which bounds the memory


@dataclass(frozen=True)
class Events:
    """Every row of a dataset, ordered by user, then by item, and then as they arrived.

    In this order the events of one pair lie together. Where no pair repeats, the events are the
    matrix's own arrays, and nothing is stored twice.
    """

    # Users × items, with a stored value for each event. SciPy's arithmetic would add up repeated
    # cells in place, so only the three arrays of this matrix may be used.
    cells: Sparse
    times: Array | None = None  # in seconds; NaN where unknown
    rule: str | None = None  # the override `duplicates` that merges them; None if no pair repeats
    # Each event's basket, or -1. A basket's number belongs to one user.
    baskets: Array | None = None
    basket_ids: BasketIds | None = None

    def __len__(self) -> int:
        return len(self.cells.data)

    def where(self, mask: Array, wanted: bool, scratch: Scratch) -> Self:
        """Return the events at which `mask` equals `wanted`, for the same users and items."""
        cells, counts = self.cells, []
        for rows, panel in row_panels(cells):
            first = cells.indptr[rows.start]
            positions = np.flatnonzero(mask[first : first + panel.nnz] == wanted)
            counts.append(np.diff(np.searchsorted(positions, panel.indptr)))
        starts = np.concatenate([[0], *counts]).cumsum().astype(cells.indptr.dtype)

        def chosen(array: Array) -> Array:
            pairs = zip(in_parts(array), in_parts(mask), strict=True)
            parts = (part.compress(marks == wanted) for part, marks in pairs)
            return scratch.joined(parts, int(starts[-1]), array.dtype)

        kept = csr_array((chosen(cells.data), chosen(cells.indices), starts), cells.shape)
        times, baskets = (None if a is None else chosen(a) for a in (self.times, self.baskets))
        return replace(self, cells=kept, times=times, baskets=baskets)

    def merged(self, scratch: Scratch) -> tuple[Sparse, Array | None]:
        """Return the matrix with one entry for each pair, and the entries' times."""
        cells, times = self.cells, self.times
        if not self.rule:
            return cells, times
        counts = [np.diff(np.searchsorted(firsts, starts)) for _, starts, firsts in self.pairs()]
        starts = np.concatenate([[0], *counts]).cumsum().astype(cells.indptr.dtype)
        size, end = int(starts[-1]), 0
        items, values = (scratch.empty(size, each.dtype) for each in (cells.indices, cells.data))
        merged_times = None if times is None else scratch.empty(size, times.dtype)
        for span, _, firsts in self.pairs():
            own, own_times = settled(
                cells.data[span], None if times is None else times[span], firsts, self.rule
            )
            with np.errstate(over="ignore"):
                if own.itemsize > values.itemsize and (own.astype(values.dtype) != own).any():
                    values[end:] = 0  # a sum or a mean needs float64
                    values = scratch.mapped(values, np.asarray, float)
            entries = slice(end, end := end + len(firsts))
            items[entries], values[entries] = cells.indices[span][firsts], own
            if merged_times is not None:
                merged_times[entries] = own_times
        return csr_array((values, items, starts), cells.shape), merged_times

    def pairs(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield, for a few users at a time, where their events and their pairs begin.

        Each triple has the range of the users' events; and, counted from the start of that range,
        the first event of each user (followed by the range's length) and of each pair.
        """
        for rows, panel in row_panels(self.cells):
            first, items = int(self.cells.indptr[rows.start]), panel.indices
            is_first = np.ones(len(items) + 1, bool)
            np.not_equal(items[1:], items[:-1], out=is_first[1:-1])
            is_first[panel.indptr] = True
            yield slice(first, first + len(items)), panel.indptr, np.flatnonzero(is_first[:-1])

    def in_time_order(self, seed: Seed) -> Iterator[tuple[Array, Array]]:
        """Yield the events sorted by user and then by time, a few users at a time.

        Each pair of arrays has the events' users, and their positions in `cells.data`. Chance
        decides among equal times, and an event without a time counts as the oldest.
        """
        assert self.times is not None
        starts, random = self.cells.indptr, np.random.default_rng(seed)
        for rows in balanced_slices(starts, 1 + len(self) // _SORTED_EVENTS):
            first, end = starts[rows.start], starts[rows.stop]
            sizes = np.diff(starts[rows.start : rows.stop + 1])
            users = np.repeat(np.arange(rows.start, rows.stop), sizes)
            mixed = random.permutation(end - first)
            when = np.nan_to_num(self.times[first:end], nan=-np.inf)
            if end > first:
                yield users, first + mixed[np.lexsort((when[mixed], users[mixed]))]
