"""The largest cells in each row of a product of two sparse matrices, which is never held whole.

With items × users on the left and users × items on the right, they are each item's nearest
neighbours. With histories on the left and those neighbours on the right, they are users' lists.
"""

from typing import Any

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.kernels.compiled import call, compiled
from coded_als.kernels.top import Ranked

LAST_PLACE = 2**31 - 1
_PANEL_ROWS = 2048  # Ctrl-C is heard between panels


def top_products(
    left: Any,
    right: Any,
    n: int,
    order: Array,
    *,
    excluded: Any = None,
    fill: bool = False,
    scales: Array | None = None,
) -> Ranked:
    """Return the n largest positive cells in each row of `left @ right`. All matrices are CSR.

    Only the columns in `order` are chosen, and equal cells go by it. A row never gets the columns
    that its row of `excluded` has. With `fill`, a short row goes on with `order`, at a score of 0.
    `scales` multiply the product's columns. If `right` has no array of values, they are all 1.
    """
    rows, width = left.shape[0], right.shape[1]
    places = np.full(width, -1, np.int64)
    places[order] = np.arange(len(order))
    nothing = np.zeros(rows + 1, np.int64), np.zeros(0, np.int32)
    barred = nothing if excluded is None else _arrays(excluded)[:2]
    fillers = order[: len(order) * fill].astype(np.int64)
    scales = np.ones(width) if scales is None else scales.astype(float)
    buffers = np.zeros(width), np.zeros(width, np.bool_), np.empty(width + 1, np.int32)
    given = *_arrays(left), *_arrays(right), *barred, places, fillers, scales, *buffers
    keys = np.full((rows, n), -1, np.int64)
    for some in panels(rows, 1, _PANEL_ROWS):
        call(_top_keys, *given, some.start, keys[some])
    keys = np.sort(keys)[:, ::-1]
    scores = np.where(keys < 0, -np.inf, (keys >> 32).astype(np.int32).view(np.float32))
    items = np.append(order, 0).take(LAST_PLACE - (keys & LAST_PLACE), mode="clip")
    return Ranked(items, scores)


def _arrays(matrix: Any) -> tuple[Array, Array, Array]:
    """Return writable arrays of one type each, so that the loop is compiled only once."""
    types = (matrix.indptr, np.int64), (matrix.indices, np.int32), (matrix.data, np.float32)
    starts, columns, values = (np.require(array, dtype, ["C", "W"]) for array, dtype in types)
    return starts, columns, values


@compiled
def _top_keys(
    left_starts: Array,
    left_columns: Array,
    left_values: Array,
    starts: Array,
    columns: Array,
    values: Array,
    barred_starts: Array,
    barred: Array,
    places: Array,
    fillers: Array,
    scales: Array,
    sums: Array,
    is_met: Array,
    met: Array,
    first: int,
    keys: Array,
) -> None:
    """Makes each row of `keys` a min-heap of its best cells.

    A key has a cell's float32 bits above its column's place from the end. Positive floats compare
    as their bits do, so one comparison of keys goes by the score and then by the place.
    """
    for row in range(first, first + len(keys)):
        heap, count = keys[row - first], 0
        own = barred[barred_starts[row] : barred_starts[row + 1]]
        for column in own:
            is_met[column] = True
        for entry in range(left_starts[row], left_starts[row + 1]):
            middle, weight = left_columns[entry], np.float64(left_values[entry])
            for cell in range(starts[middle], starts[middle + 1]):
                column = np.uint32(columns[cell])
                sums[column] += weight * values[cell] if len(values) else weight
                met[count] = column  # it stays only if it is new, which spares a branch
                count += not is_met[column]
                is_met[column] = True
        for column in met[:count]:
            if sums[column] > 0 and places[column] >= 0:
                bits = np.int64(np.float32(sums[column] * scales[column]).view(np.int32))
                push(heap, bits << 32 | LAST_PLACE - places[column])
            else:
                is_met[column] = False
        for place in range(len(fillers)):
            if heap[0] >= 0:
                break
            if not is_met[fillers[place]]:
                push(heap, LAST_PLACE - place)
        for column in met[:count]:
            sums[column], is_met[column] = 0, False
        for column in own:
            sums[column], is_met[column] = 0, False


@compiled
def push(heap: Array, key: Any) -> None:
    """Puts a key in place of a min-heap's least, if it is greater."""
    if key <= heap[0]:
        return
    parent, child = 0, 1
    while child < len(heap):
        if child + 1 < len(heap) and heap[child + 1] < heap[child]:
            child += 1
        if key <= heap[child]:
            break
        heap[parent] = heap[child]
        parent, child = child, 2 * child + 1
    heap[parent] = key
