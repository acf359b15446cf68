"""Reads a table with a row for each user and a column for each item."""

import itertools
import re
from dataclasses import replace

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.base.scratch import compact
from coded_als.data.ratings import Ratings
from coded_als.reading.context import THREE_COLUMNS, ReadContext
from coded_als.reading.entries import Cells, assemble, from_dense
from coded_als.reading.tables import names
from coded_als.reading.tables.grid import Need
from coded_als.reading.tables.ids import Ids, gaps, positions
from coded_als.reading.tables.numbers import as_text, read_values
from coded_als.reading.tables.rows import data_rows
from coded_als.reading.tables.table import Table

_MARGIN = "All"  # what pandas calls the row and the column of totals


def read_wide(table: Table, context: ReadContext) -> Ratings:
    label = _label_column(table, context)
    labelled = context.reading.row_labels = label is not None
    kept = (n for n in range(table.width) if n != label and n not in table.dropped)
    wanted = [n for n in kept if _holds_values(table, n, context)]
    if not wanted:
        raise Problem("the table has labels and no values; add a column for each item")
    need = Need(wanted if label is None else [label, *wanted], as_lists=True)
    is_left_out = table.width - 1 not in (label, *wanted[-1:], *table.dropped)
    has_totals = is_left_out and _is_total(table.title(-1))
    row_ids, cells, height = Ids("row label", context), [], 0
    for batch in data_rows(table, need, context):
        if label is not None:
            if has_totals:
                is_total = batch[str(label)].cast(pl.String).eq_missing(table.title(-1))
                context.skip("total", int(is_total.sum()))
                batch = batch.filter(~is_total)
            if context.options.incomplete == "skip":
                context.skip("without a label", int((unlabelled := gaps(batch[str(label)])).sum()))
                batch = batch.filter(~unlabelled)
            row_ids.add(batch[str(label)], table.places(batch, label))
        rows, columns, values = _cells(table, batch, wanted, context)
        cells.append((rows + np.int32(height), columns, compact(values)))
        height += len(batch)
    if not height:
        raise Problem("the file is empty of ratings; add a row for each user")
    rows, columns, values = (np.concatenate(part) for part in zip(*cells, strict=True))

    # A delimiter at the end of each line makes a column with neither label nor value.
    used = 1 + columns.max(initial=0)
    while len(wanted) > used and not (table.header and table.header[wanted[-1]]):
        wanted.pop()
    row_order, user_ids = row_ids.finish() if labelled else (np.arange(height), positions(height))
    column_order, item_ids = _column_ids(table, wanted, context)
    rows, columns = row_order[rows], column_order[columns]
    if label is not None and label == _first(table) and names.find("item", [table.title(label)]):
        context.note(
            "the rows were read as items, since their labels are under "
            f"{quoted(table.title(label))}"
        )
        rows, columns, user_ids, item_ids = columns, rows, item_ids, user_ids

    is_full = len(values) == len(wanted) * height
    if len(wanted) == 3 and height > 10 and is_full and not context.options.layout:
        context.note(THREE_COLUMNS)
    ratings = assemble(Cells(rows, columns, values), user_ids, item_ids, context)
    if ratings.entries == len(user_ids) * len(item_ids):
        dense = from_dense(ratings.sparse().toarray(), None, user_ids, item_ids, context)
        return replace(dense, unmerged=ratings.unmerged)
    return ratings


def _is_total(name: str) -> bool:
    return name == _MARGIN or bool(re.match(names.TOTAL, name))


def _first(table: Table) -> int:
    return next(n for n in itertools.count() if n not in table.dropped)


def _label_column(table: Table, context: ReadContext) -> int | None:
    """Return the position of the row labels: the first column, or one of unique text, or None."""
    if _has_row_labels(table, context):
        return _first(table)
    columns = enumerate(table.columns if context.options.row_labels is None else [])
    labels = (n for n, c in columns if c.is_text and c.is_unique and n not in table.dropped)
    return next(labels, None)


def _holds_values(table: Table, position: int, context: ReadContext) -> bool:
    """Return whether a column holds ratings. One of text or totals is noted as left out."""
    if not table.header:
        return True
    name = table.header[position]
    column = table.columns[position] if position < len(table.columns) else None
    if column and column.is_text:
        kind = "text"
    elif column and column.is_timestamp and names.is_time(name):
        kind = "times"
    elif position == table.width - 1 and _is_total(name):
        kind = "totals"
    else:
        return True
    context.note(f"the column {quoted(name)} holds {kind}, and was left out")
    return False


def _has_row_labels(table: Table, context: ReadContext) -> bool:
    """Return whether the first column labels the rows, or refuse if it could be ratings too."""
    if context.options.row_labels is not None:
        return context.options.row_labels
    start = min(_first(table), table.width - 1)
    first = table.column(start)
    rest = [c for n, c in enumerate(table.columns) if n > start and n not in table.dropped]
    corner = table.header[start : start + 1] if table.header else []
    if not first.is_numeric or names.find("user", corner) or names.find("item", corner):
        return True
    if corner and names.is_index(corner[0]):
        return True
    largest = max((column.largest for column in rest), default=0)
    could_be_labels = first.is_unique and first.could_be_ids and len(first.cells) > 2
    if could_be_labels and (first.is_counter or first.largest > 2 * largest):
        raise Problem(
            "the first column could be labels or ratings; set row_labels=true or "
            f"row_labels=false. {table.preview()}"
        )
    return False


def _cells(
    table: Table, batch: pl.DataFrame, wanted: list[int], context: ReadContext
) -> tuple[Array, Array, Array]:
    """Return the row, the place among the wanted columns, and the value of each rated cell.

    The cells are parsed as one long column. So they share a decimal mark, and a table with very
    many columns is no slower than one with few.
    """
    if "cells" in batch:
        lengths = batch["cells"].list.len().to_numpy().astype(np.int32)
        cells = batch["cells"].explode()
        rows = np.repeat(np.arange(len(batch), dtype=np.int32), lengths)
        places = np.full(table.width, -1, np.int32)
        places[wanted] = np.arange(len(wanted))
        columns = places[np.arange(len(cells)) - (lengths.cumsum() - lengths)[rows]]
        kept = (columns >= 0) & (cells != "").to_numpy()
        if not kept.all():
            rows, columns, cells = rows[kept], columns[kept], cells.filter(kept)
    else:
        typed = [batch[str(position)] for position in wanted]
        if all(column.dtype.is_numeric() for column in typed):
            cells = pl.concat([column.cast(pl.Float64) for column in typed], rechunk=True)
        else:
            cells = pl.concat(
                [as_text(c, table.places(batch, int(c.name))) for c in typed], rechunk=True
            )
        columns, rows = np.divmod(np.arange(len(cells), dtype=np.int32), max(1, len(batch)))

    def place(index: int) -> str:
        return table.place(batch["number"][int(rows[index])], wanted[columns[index]])

    values = read_values(cells, place, context)
    rated = ~np.isnan(values)
    return (rows, columns, values) if rated.all() else (rows[rated], columns[rated], values[rated])


def _column_ids(table: Table, wanted: list[int], context: ReadContext) -> tuple[Array, Array]:
    """Return each wanted column's position among the column ids, and those ids."""
    if not table.header:
        return np.arange(len(wanted)), positions(len(wanted))
    distinct = {table.header[position] for position in wanted}
    if len(wanted) > 1 and len(distinct) == 1 and all(distinct):
        raise Problem(
            f"every column is named {quoted(table.header[wanted[0]])}, as in a header of two rows; "
            "keep only the row of item ids"
        )
    ids = Ids("label", context)
    labels = pl.Series([table.header[position] or None for position in wanted], dtype=pl.String)
    ids.add(labels, lambda index: f"column {wanted[index]} (counting from 0)")
    return ids.finish()
