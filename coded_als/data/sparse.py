"""Passes over a CSR matrix that may be larger than memory, a panel of its rows at a time."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, balanced_slices, panels
from coded_als.base.scratch import PANEL_ENTRIES, Scratch

Sparse: TypeAlias = "csr_array[Any, tuple[int, int]]"


def occurrences(numbers: Array, count: int) -> Array:
    """Return how often each number below `count` occurs."""
    total = np.zeros(count, int)
    for part in panels(len(numbers), 1, max(1 << 16, 8 * count)):  # bincount copies what it counts
        total += np.bincount(numbers[part], minlength=count)
    return total


def row_panels(matrix: Sparse, entries: int = 0) -> Iterator[tuple[slice, Sparse]]:
    """Cut a CSR matrix into panels of about this many entries. Yield (rows, panel) pairs."""
    for rows in balanced_slices(matrix.indptr, 1 + matrix.nnz // (entries or PANEL_ENTRIES)):
        starts = matrix.indptr[rows.start : rows.stop + 1]
        span = slice(starts[0], starts[-1])
        panel = csr_array((rows.stop - rows.start, matrix.shape[1]), dtype=matrix.dtype)
        # Set afterwards, since the constructor would copy a view of a larger array.
        panel.data, panel.indices = matrix.data[span], matrix.indices[span]
        panel.indptr = starts - starts[0]
        yield rows, panel


def transposed(matrix: Sparse, scratch: Scratch) -> Sparse:
    """Return a CSR matrix's transpose in CSR, working on a panel of its rows at a time."""
    if matrix.nnz <= scratch.most:
        return matrix.T.tocsr()
    starts = np.concatenate([[0], occurrences(matrix.indices, matrix.shape[1]).cumsum()])
    columns, values = (
        scratch.empty(matrix.nnz, each.dtype) for each in (matrix.indices, matrix.data)
    )
    ends = starts[:-1].copy()
    for rows, panel in row_panels(matrix, max(2 * PANEL_ENTRIES, 4 * len(ends))):
        turned = panel.T.tocsr()
        counts = np.diff(turned.indptr)
        places = np.repeat(ends - turned.indptr[:-1], counts) + np.arange(turned.nnz)
        columns[places], values[places] = turned.indices + rows.start, turned.data
        ends += counts
    return csr_array((values, columns, starts.astype(columns.dtype)), shape=matrix.shape[::-1])
