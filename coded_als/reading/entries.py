"""Builds a ratings matrix from its observed cells."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, balanced_slices, ceil_div, panels
from coded_als.base.errors import Problem
from coded_als.base.repeats import settled
from coded_als.base.scratch import PANEL_ENTRIES, Scratch, in_parts
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import occurrences
from coded_als.reading.context import ReadContext
from coded_als.reading.sorting import is_in_order, sorted_keys
from coded_als.schema.datasets import Duplicates


@dataclass
class Cells:
    """Observed cells in the order of the file, as parallel arrays. A time of NaN is unknown."""

    rows: Array
    columns: Array
    values: Array
    times: Array | None = None


def assemble(
    cells: Cells,
    user_ids: Array,
    item_ids: Array,
    context: ReadContext,
    default: Duplicates = "last",
) -> Ratings:
    """Return the ratings in these cells, with repeated ones merged. It reorders `cells`.

    `default` is the rule for merging if the user chose none. Zeros stay stored, since a rating of 0
    is an observation.
    """
    shape, rule = (len(user_ids), len(item_ids)), context.options.duplicates or default
    context.limits.check_shape(*shape)
    if rule == "latest" and cells.times is None:
        raise Problem(
            "no column of times was found, so no entry is the latest; set time to theirs, or "
            "set duplicates=last to go by the order of the rows"
        )
    context.reading.duplicates = "last" if rule == "latest" else rule
    context.reading.by_time = rule == "latest"
    index = np.int32 if len(cells.rows) < 2**31 else np.int64
    scratch = context.arrays
    if is_in_order(cells.rows, cells.columns):
        starts = np.searchsorted(cells.rows, np.arange(shape[0] + 1, dtype=cells.rows.dtype))
    elif len(cells.rows) <= scratch.most:
        starts = _put_in_order(cells, shape, rule, context)
    else:
        starts = _put_in_order_by_ranges(cells, shape, rule, context)
    values, columns = compact(cells.values, scratch), cells.columns
    columns = columns if columns.dtype == index else scratch.mapped(columns, np.asarray, index)
    parts = values, columns, starts.astype(index)
    return Ratings(csr_array(parts, shape), user_ids, item_ids, cells.times)


def _put_in_order(cells: Cells, shape: tuple[int, int], rule: str, context: ReadContext) -> Array:
    """Sort and merge all of `cells` but their rows, and return where each row starts."""
    bits = (shape[1] - 1).bit_length()
    carried = [cells.values] if cells.times is None else [cells.values, cells.times]
    keys, (cells.values, *times) = sorted_keys(cells.rows, cells.columns, bits, carried)
    cells.rows, cells.times = cells.rows[:0].copy(), times[0] if times else None
    del carried, times
    firsts = np.concatenate([[True], keys[1:] != keys[:-1]])
    if merged := len(keys) - int(np.count_nonzero(firsts)):
        context.reading.merged += merged
        cells.values, cells.times = settled(cells.values, cells.times, np.flatnonzero(firsts), rule)
        keys = keys[firsts]
    cells.columns = np.bitwise_and(
        keys, (1 << bits) - 1, out=cells.columns[: len(keys)], casting="unsafe"
    )
    return np.searchsorted(keys, np.arange(shape[0] + 1) << bits)


def _put_in_order_by_ranges(
    cells: Cells, shape: tuple[int, int], rule: str, context: ReadContext
) -> Array:
    """Do what `_put_in_order` does, for one range of users at a time."""
    scratch, counts = context.arrays, occurrences(cells.rows, shape[0])
    bounds = np.concatenate([[0], counts.cumsum()])
    ranges = balanced_slices(bounds, ceil_div(2 * len(cells.rows), int(scratch.most)))
    _group(cells, ranges, bounds, scratch)
    end = 0  # of the merged cells, which overwrite those that have been read
    for users in ranges:
        span = slice(bounds[users.start], bounds[users.stop])
        if span.start == span.stop:
            continue
        own = Cells(*(None if a is None else a[span].copy() for a in vars(cells).values()))  # type: ignore[arg-type]
        counts[users] = np.diff(_put_in_order(own, shape, rule, context))[users]
        own.values = compact(own.values)
        if own.values.itemsize > cells.values.itemsize:  # a sum or a mean needs float64
            cells.values = scratch.mapped(cells.values, np.asarray, float)
        span = slice(end, end + len(own.values))
        cells.columns[span], cells.values[span], end = own.columns, own.values, span.stop
        if cells.times is not None:
            cells.times[span] = own.times
    cells.columns, cells.values = (
        _front(each, end, scratch) for each in (cells.columns, cells.values)
    )
    cells.times = None if cells.times is None else cells.times[:end]
    return np.concatenate([[0], counts.cumsum()])


def _front(array: Array, count: int, scratch: Scratch) -> Array:
    """Return the start of an array. SciPy would copy a view of under half of it into memory."""
    return (
        array[:count]
        if 2 * count >= len(array)
        else scratch.mapped(array[:count], np.asarray, array.dtype)
    )


def _group(cells: Cells, ranges: list[slice], bounds: Array, scratch: Scratch) -> None:
    """Bring the cells of each range of users together, and keep their order within it."""
    given = {name: array for name, array in vars(cells).items() if array is not None}
    grouped = {name: scratch.empty(len(array), array.dtype) for name, array in given.items()}
    range_of = np.repeat(
        np.arange(len(ranges), dtype=np.uint16), [r.stop - r.start for r in ranges]
    )
    ends = [int(bounds[users.start]) for users in ranges]
    for part in panels(len(cells.rows), 1, PANEL_ENTRIES):
        owners = range_of.take(cells.rows[part])
        order = np.argsort(owners, kind="stable")  # a radix sort, for numbers this short
        sizes = np.bincount(owners, minlength=len(ranges))
        for name, array in given.items():
            runs = np.split(array[part].take(order), sizes.cumsum()[:-1])
            for end, run in zip(ends, runs, strict=True):
                grouped[name][end : end + len(run)] = run
        ends = (ends + sizes).tolist()
    vars(cells).update(grouped)


def from_dense(
    values: Array, observed: Array | None, user_ids: Array, item_ids: Array, context: ReadContext
) -> Ratings:
    """Return the observed cells of a dense array as `Ratings`, which stay dense if all are."""
    if observed is not None and not observed.all():
        rows, columns = (index.astype(np.int32) for index in np.nonzero(observed))
        return assemble(Cells(rows, columns, values[observed]), user_ids, item_ids, context)
    if np.count_nonzero(values) < values.size / 2:
        context.note("most cells are 0 and count as ratings of 0; set missing=0 if they mean none")
    return Ratings(values, user_ids, item_ids)


def compact(values: Array, scratch: Scratch = Scratch()) -> Array:  # noqa: B008
    """Return the values as float32 if that loses nothing, as with stars, and else as float64."""
    with np.errstate(over="ignore"):
        is_exact = values.dtype == np.float32 or all(
            (part.astype(np.float32) == part).all() for part in in_parts(values)
        )
    dtype = np.float32 if is_exact else np.float64
    return values if values.dtype == dtype else scratch.mapped(values, np.asarray, dtype)
