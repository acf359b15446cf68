"""From a list of observed cells to a sparse matrix."""

import numpy as np
from scipy.sparse import coo_array

from coded_als.api._datasets import Duplicates
from common.arrays import Array
from common.errors import Problem
from master_service.datasets.context import ReadContext
from master_service.datasets.ratings import Ratings, Sparse


def assemble(
    rows: Array,
    columns: Array,
    values: Array,
    shape: tuple[int, int],
    context: ReadContext,
    default: Duplicates = "last",
) -> Sparse:
    """Zeros stay stored, since a rating of 0 is an observation."""
    context.limits.check_shape(*shape)
    rule = context.reading.duplicates = context.options.duplicates or default
    matrix = coo_array((values, (rows, columns)), shape=shape).tocsr()
    context.reading.merged = len(values) - matrix.nnz
    if context.reading.merged:
        cells = rows.astype(np.int64) * shape[1] + columns
        order = np.argsort(cells, kind="stable")
        starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
        matrix.data = _merge(values[order].astype(np.float64), starts, rule)
    matrix.data = compact(matrix.data)
    return matrix


def from_dense(
    values: Array, observed: Array | None, user_ids: Array, item_ids: Array, context: ReadContext
) -> Ratings:
    """Stays dense if every cell is observed."""
    if observed is not None and not observed.all():
        rows, columns = (index.astype(np.int32) for index in np.nonzero(observed))
        shape = len(user_ids), len(item_ids)
        return Ratings(
            assemble(rows, columns, values[observed], shape, context), user_ids, item_ids
        )
    if np.count_nonzero(values) < values.size / 2:
        context.note("most cells are 0 and count as ratings of 0; set missing=0 if they mean none")
    return Ratings(values, user_ids, item_ids)


def compact(values: Array) -> Array:
    """Float32 where that loses nothing, as with stars and counts."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32, copy=False)
    return (
        single
        if np.array_equal(single, values, equal_nan=True)
        else values.astype(np.float64, copy=False)
    )


def _merge(values: Array, starts: Array, rule: Duplicates) -> Array:
    ends = np.append(starts[1:], len(values))
    if rule == "last":
        return np.asarray(values[ends - 1])
    with np.errstate(over="ignore", invalid="ignore"):
        merged = (np.maximum if rule == "max" else np.add).reduceat(values, starts)
    if not np.isfinite(merged).all():
        raise Problem("a repeated pair's values add up to infinity; scale the ratings down")
    return np.asarray(merged / (ends - starts) if rule == "mean" else merged)
