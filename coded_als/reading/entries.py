"""Sorts a file's rows into events, and makes the ratings matrix of them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, balanced_slices, ceil_div, panels
from coded_als.base.errors import Problem
from coded_als.base.scratch import PANEL_ENTRIES, Scratch, compact
from coded_als.data.baskets import BasketIds, numbered_by_user
from coded_als.data.events import Events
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
    baskets: Array | None = None

    def present(self, *, but: tuple[str, ...] = ()) -> dict[str, Array]:
        """Return the arrays that there are, by name."""
        return {n: array for n, array in vars(self).items() if array is not None and n not in but}


def assemble(
    cells: Cells,
    user_ids: Array,
    item_ids: Array,
    context: ReadContext,
    default: Duplicates = "last",
    basket_ids: BasketIds | None = None,
) -> Ratings:
    """Return these cells as events, with the matrix that merging them gives. It reorders `cells`.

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
    scratch, repeats = context.arrays, 0
    if is_in_order(cells.rows, cells.columns):
        starts = np.searchsorted(cells.rows, np.arange(shape[0] + 1, dtype=cells.rows.dtype))
    elif len(cells.rows) <= scratch.most:
        starts, repeats = _put_in_order(cells, shape)
    else:
        starts, repeats = _put_in_order_by_ranges(cells, shape, scratch)
    context.reading.merged += repeats
    values, columns, baskets = compact(cells.values, scratch), cells.columns, cells.baskets
    columns = columns if columns.dtype == index else scratch.mapped(columns, np.asarray, index)
    if baskets is not None and basket_ids:
        baskets, basket_ids = numbered_by_user(baskets, basket_ids, starts, scratch)
        cells.baskets = None  # frees the earlier numbers
    rows = csr_array((values, columns, starts.astype(index)), shape)
    events = Events(rows, cells.times, rule if repeats else None, baskets, basket_ids)
    matrix, times = events.merged(scratch)
    if repeats:
        matrix.data = compact(matrix.data, scratch)
    unmerged = events if repeats or basket_ids else None
    return Ratings(matrix, user_ids, item_ids, times, unmerged=unmerged)


def _put_in_order(cells: Cells, shape: tuple[int, int]) -> tuple[Array, int]:
    """Sort all of `cells` but their rows. Return where each row starts, and how many repeat."""
    bits, names = (shape[1] - 1).bit_length(), list(cells.present(but=("rows", "columns")))
    keys, carried = sorted_keys(cells.rows, cells.columns, bits, [vars(cells)[n] for n in names])
    vars(cells).update(zip(names, carried, strict=True), rows=cells.rows[:0].copy())
    np.bitwise_and(keys, (1 << bits) - 1, out=cells.columns, casting="unsafe")
    repeats = int(np.count_nonzero(keys[1:] == keys[:-1]))
    return np.searchsorted(keys, np.arange(shape[0] + 1) << bits), repeats


def _put_in_order_by_ranges(
    cells: Cells, shape: tuple[int, int], scratch: Scratch
) -> tuple[Array, int]:
    """Do what `_put_in_order` does, for one range of users at a time."""
    starts, repeats = np.append(0, occurrences(cells.rows, shape[0]).cumsum()), 0
    ranges = balanced_slices(starts, ceil_div(2 * len(cells.rows), int(scratch.most)))
    _group(cells, ranges, starts, scratch)
    for users in ranges:
        span = slice(starts[users.start], starts[users.stop])
        if span.start < span.stop:
            own = Cells(**{name: array[span].copy() for name, array in cells.present().items()})
            repeats += _put_in_order(own, shape)[1]
            for name, array in cells.present(but=("rows",)).items():
                array[span] = vars(own)[name]
    cells.rows = cells.rows[:0].copy()
    return starts, repeats


def _group(cells: Cells, ranges: list[slice], bounds: Array, scratch: Scratch) -> None:
    """Bring the cells of each range of users together, and keep their order within it."""
    given = cells.present()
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
