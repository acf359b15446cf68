"""Each item's nearest neighbours, by how often they occur in the same or in nearby groups."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, balanced_slices
from coded_als.kernels.compiled import call, compiled
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.top import Ranked
from coded_als.kernels.top_products import top_products

_PANEL_CELLS, _PANEL_ITEMS = 1 << 23, 1 << 15  # these bound the memory for a range of items
# The arrays that describe the groups, in the order and the types in which the loop takes them.
TYPES = {
    "starts": np.int64,
    "items": np.int32,
    "weights": np.float32,
    "owners": np.int32,
    "lags": np.int64,
    "lag_weights": np.float64,
}


@dataclass(frozen=True)
class Cooccurrence:
    """Groups of items, such as users' histories or baskets, and how pairs of items are counted.

    Each time item i is in group g, and item j in group g + lag of the same owner, the pair (i, j)
    gains weights[g] · lag_weights[lag]. Its sum is then multiplied by scales[j].
    """

    starts: Array  # where each group's items begin, and at last their number
    items: Array
    weights: Array
    owners: Array  # of each group, in ascending order
    lags: Array
    lag_weights: Array
    scales: Array
    n: int  # how many neighbours an item keeps

    def is_sound(self) -> bool:
        """Return whether the arrays agree. The loops do not check their indices."""
        starts, items, groups = self.starts, self.items, len(self.weights)
        return bool(
            all(getattr(self, name).ndim == 1 for name in (*TYPES, "scales"))
            and (len(starts) - 1, len(self.owners), len(self.lags))
            == (groups, groups, len(self.lag_weights))
            and starts.dtype.kind == items.dtype.kind == "i"
            and (starts[0], starts[-1]) == (0, len(items))
            and (np.diff(starts) >= 0).all()
            and 0 <= items.min(initial=0) <= items.max(initial=0) < len(self.scales)
        )

    def work(self) -> Array:
        """Return about how many additions each item's neighbours take."""
        sizes, total = np.diff(self.starts), np.zeros(len(self.scales))
        for groups in balanced_slices(self.starts, 1 + len(self.items) // (1 << 20)):
            own = self.items[self.starts[groups.start] : self.starts[groups.stop]]
            total += np.bincount(own, (sizes[groups] + 4).repeat(sizes[groups]), len(total))
        return total * len(self.lags)


def nearest(groups: Cooccurrence, items: Array, runner: PanelRunner) -> Ranked:
    """Return the neighbours of these distinct items, with a score of 0 in empty places.

    An item is not its own neighbour.
    """
    width = len(groups.scales)
    arrays = [np.require(getattr(groups, name), dtype, ["C", "W"]) for name, dtype in TYPES.items()]
    nothing, order = np.zeros(0, np.float32), np.arange(width)
    right, rows = _csr(nothing, arrays[1], arrays[0], width), np.full(width, -1)
    rows[items], counts = np.arange(len(items)), np.zeros(len(items) + 1, np.int64)
    call(_by_item, *arrays, rows, 0, arrays[1][:0], nothing, counts[1:])
    starts, shape = counts.cumsum(), (len(items), groups.n)
    found = Ranked(np.zeros(shape, np.int32), np.zeros(shape, np.float32))

    def fill(parts: Iterator[slice]) -> None:
        for some in parts:
            own = starts[some.start : some.stop + 1] - starts[some.start]
            # The spare place tells the loop that it is to list, and not only to count.
            columns, values = np.empty(own[-1] + 1, np.int32), np.empty(own[-1] + 1, np.float32)
            call(_by_item, *arrays, rows, some.start, columns, values, own[:-1].copy())
            left = _csr(values, columns, own, len(groups.weights))
            itself = _csr(nothing, items[some], np.arange(len(own)), width)
            best = top_products(left, right, groups.n, order, excluded=itself, scales=groups.scales)
            found.items[some] = np.where(best.scores > 0, best.items, 0)
            found.scores[some] = best.scores.clip(min=0)

    # Each range takes a pass over all groups, so there are no more than memory and threads need.
    count = max(1 + starts[-1] // _PANEL_CELLS, 1 + len(items) // _PANEL_ITEMS)
    count = max(count, 4 * runner.threads if runner.threads > 1 else 1)
    runner.spread(fill, balanced_slices(starts, count), evenly=False)
    return found


def _csr(values: Array, columns: Array, starts: Array, width: int) -> object:
    matrix = csr_array((len(starts) - 1, width), dtype=np.float32)
    # Set afterwards, since the constructor would check and copy them.
    matrix.data, matrix.indices, matrix.indptr = values, columns, starts
    return matrix


@compiled
def _by_item(
    starts: Array,
    items: Array,
    weights: Array,
    owners: Array,
    lags: Array,
    lag_weights: Array,
    rows: Array,
    first: int,
    columns: Array,
    values: Array,
    ends: Array,
) -> None:
    """Lists the groups that the items in a range of rows are paired with, or only counts them."""
    for group in range(len(weights)):
        for item in items[starts[group] : starts[group + 1]]:
            row = rows[item] - first
            if not 0 <= row < len(ends):
                continue
            for number in range(len(lags)):
                other = group + lags[number]
                if 0 <= other < len(owners) and owners[other] == owners[group]:
                    if len(columns):
                        columns[ends[row]] = other
                        values[ends[row]] = weights[group] * lag_weights[number]
                    ends[row] += 1
