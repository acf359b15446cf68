"""Builds a ratings matrix from its observed cells."""

import numpy as np
from scipy.sparse import csr_array

from coded_als.internal.arrays import Array, panels
from coded_als.internal.errors import Problem
from coded_als.internal.ratings import Ratings, Sparse
from coded_als.internal.reading.context import ReadContext
from coded_als.internal.schema.datasets import Duplicates


def assemble(
    rows: Array,
    columns: Array,
    values: Array,
    shape: tuple[int, int],
    context: ReadContext,
    default: Duplicates = "last",
) -> Sparse:
    """Return a CSR matrix of these cells, with repeated cells merged.

    `default` is the rule for merging if the user chose none. Zeros stay stored, since a rating of 0
    is an observation.
    """
    context.limits.check_shape(*shape)
    rule = context.reading.duplicates = context.options.duplicates or default
    if not _is_in_order(rows, columns):
        cells = rows.astype(np.int64)
        cells *= shape[1]
        cells += columns
        values = values[_sort(cells, shape[0] * shape[1])]
        firsts = np.concatenate([[True], cells[1:] != cells[:-1]])
        merged = len(cells) - int(np.count_nonzero(firsts))
        if merged:
            values, cells = (
                _merge(values.astype(float), np.flatnonzero(firsts), rule),
                cells[firsts],
            )
        context.reading.merged = merged
        rows, columns = np.empty((2, len(cells)), np.int32)
        np.divmod(cells, shape[1], out=(rows, columns), casting="unsafe")
    index = np.int32 if len(rows) < 2**31 else np.int64
    starts = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=rows.dtype)).astype(index)
    return csr_array((compact(values), columns.astype(index, copy=False), starts), shape)


def _is_in_order(rows: Array, columns: Array) -> bool:
    """Return whether the cells are sorted and free of repeats, as in most exports."""
    for part in panels(len(rows), 1, 1 << 16):
        down, across = (np.diff(index[part.start : part.stop + 1]) for index in (rows, columns))
        if not ((down > 0) | ((down == 0) & (across > 0))).all():
            return False
    return True


def _sort(cells: Array, limit: int) -> Array:
    """Sort `cells` in place, keeping repeats in the file's order, and return the permutation."""
    bits = len(cells).bit_length()
    if limit.bit_length() + bits > 63:
        order = np.argsort(cells, kind="stable")
        cells[:] = cells[order]
        return order
    # Each position rides in its cell's low bits: sorting is many times faster than argsort.
    cells <<= bits
    cells |= np.arange(len(cells))
    cells.sort()
    order = cells & ((1 << bits) - 1)
    cells >>= bits
    return order


def from_dense(
    values: Array, observed: Array | None, user_ids: Array, item_ids: Array, context: ReadContext
) -> Ratings:
    """Return the observed cells of a dense array as `Ratings`, which stay dense if all are."""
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
    """Return the values as float32 if that loses nothing, as with stars, and else as float64."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32, copy=False)
    return (
        single if single is values or (single == values).all() else values.astype(float, copy=False)
    )


def _merge(values: Array, starts: Array, rule: Duplicates) -> Array:
    """Return one value for each run of repeats. The runs begin at `starts`."""
    ends = np.append(starts[1:], len(values))
    if rule == "last":
        return np.asarray(values[ends - 1])
    with np.errstate(over="ignore", invalid="ignore"):
        merged = (np.maximum if rule == "max" else np.add).reduceat(values, starts)
    if not np.isfinite(merged).all():
        raise Problem("a repeated pair's values add up to infinity; scale the ratings down")
    return np.asarray(merged / (ends - starts) if rule == "mean" else merged)
