"""The upper triangle of RᵀR for sparse R: every pair of entries in a row adds to one cell.

It goes by rows of the result, so that the cells being added to stay in the processor's cache.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from coded_als.base.arrays import Array
from coded_als.kernels.compiled import call, compiled


def strip_adder(r: Any, d: Array) -> Callable[[slice], None]:
    """Return a function that adds some rows of RᵀR's upper triangle to `d`. `r` is sorted CSR."""
    # Copies of one type each, so that the loops are compiled once for each precision.
    starts, columns = r.indptr.astype(np.int64), r.indices.astype(np.uint32)
    values = r.data.astype(d.dtype)
    column_starts = np.concatenate([[0], np.bincount(r.indices, minlength=len(d)).cumsum()])
    remainders = np.empty((len(columns), 2), np.uint32 if len(columns) < 2**32 else np.int64)
    call(_find_remainders, starts, columns, column_starts.copy(), remainders)
    return lambda rows: call(
        _add_pairs, columns, values, column_starts, remainders, rows.start, rows.stop, d
    )


@compiled
def _find_remainders(starts: Array, columns: Array, places: Array, remainders: Array) -> None:
    """Lists, column by column, where each entry is and where its row ends."""
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            place = places[columns[entry]]
            places[columns[entry]] = place + 1
            remainders[place, 0], remainders[place, 1] = entry, starts[row + 1]


@compiled
def _add_pairs(
    columns: Array,
    values: Array,
    column_starts: Array,
    remainders: Array,
    first: int,
    last: int,
    d: Array,
) -> None:
    for column in range(first, last):
        cells = d[column]
        for place in range(column_starts[column], column_starts[column + 1]):
            start, stop = remainders[place, 0], remainders[place, 1]
            others, weights, weight = columns[start:stop], values[start:stop], values[start]
            for e in range(len(others)):
                cells[others[e]] += weight * weights[e]
