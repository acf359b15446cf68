"""Reads a table with a row for each user and a column for each item."""

import re

import numpy as np
import polars as pl

from coded_als.internal.arrays import Array
from coded_als.internal.errors import Problem
from coded_als.internal.ratings import Ratings
from coded_als.internal.reading.context import ReadContext, quoted
from coded_als.internal.reading.entries import assemble, from_dense
from coded_als.internal.reading.tables import names
from coded_als.internal.reading.tables.ids import Ids, positions
from coded_als.internal.reading.tables.layout import Table
from coded_als.internal.reading.tables.numbers import as_text, read_values
from coded_als.internal.reading.tables.rows import data_rows


def read_wide(table: Table, context: ReadContext) -> Ratings:
    label = _label_column(table, context)
    labelled = context.reading.row_labels = label is not None
    wanted = [n for n in range(table.width) if n != label and _holds_values(table, n, context)]
    row_ids, cells, height = Ids("row label", context), [], 0
    for batch in data_rows(table, {}, context):
        if label is not None:
            row_ids.add(batch[str(label)], table.places(batch, label))
        block = _values(table, batch, wanted, context)
        rows, columns = np.nonzero(~np.isnan(block))
        cells.append(
            (rows.astype(np.int32) + height, columns.astype(np.int32), block[rows, columns])
        )
        height += len(batch)
    if not cells:
        raise Problem("the file is empty of ratings; add a row for each user")
    rows, columns, values = (np.concatenate(part) for part in zip(*cells, strict=True))

    # A delimiter at the end of each line makes a column with neither label nor value.
    while len(wanted) > 1 + columns.max(initial=0) and not (
        table.header and table.header[wanted[-1]]
    ):
        wanted.pop()
    row_order, user_ids = row_ids.finish() if labelled else (np.arange(height), positions(height))
    column_order, item_ids = _column_ids(table, wanted, context)
    rows, columns = row_order[rows], column_order[columns]
    if labelled and table.header and names.find("item", table.header[:1]):
        context.note(
            f"the rows were read as items, since their labels are under {quoted(table.header[0])}"
        )
        rows, columns, user_ids, item_ids = columns, rows, item_ids, user_ids

    matrix = assemble(rows, columns, values, (len(user_ids), len(item_ids)), context)
    if matrix.nnz == len(user_ids) * len(item_ids):
        return from_dense(matrix.toarray(), None, user_ids, item_ids, context)
    return Ratings(matrix, user_ids, item_ids)


def _label_column(table: Table, context: ReadContext) -> int | None:
    """Return the position of the row labels: the first column, or one of unique text, or None."""
    if _has_row_labels(table, context):
        return 0
    columns = enumerate(table.columns if context.options.row_labels is None else [])
    return next((n for n, column in columns if column.is_text and column.is_unique), None)


def _holds_values(table: Table, position: int, context: ReadContext) -> bool:
    """Return whether a column holds ratings. One of text or totals is noted as left out."""
    if not table.header:
        return True
    name = table.header[position]
    is_text = position < len(table.columns) and table.columns[position].is_text
    if is_text or (position == table.width - 1 and re.match(names.TOTAL, name)):
        context.note(
            f"the column {quoted(name)} holds {'text' if is_text else 'totals'}, and was left out"
        )
        return False
    return True


def _has_row_labels(table: Table, context: ReadContext) -> bool:
    """Return whether the first column labels the rows, or refuse if it could be ratings too."""
    if context.options.row_labels is not None:
        return context.options.row_labels
    first, *rest = table.columns
    corner = table.header[:1] if table.header else []
    if not first.is_numeric or names.find("user", corner) or names.find("item", corner):
        return True
    if corner and names.is_index(corner[0]):
        return True
    largest = max((column.largest for column in rest), default=0)
    if (
        first.is_unique
        and first.could_be_ids
        and len(first.cells) > 2
        and (first.is_counter or first.largest > 2 * largest)
    ):
        raise Problem(
            "the first column could be labels or ratings; set row_labels to true or false"
        )
    return False


def _values(table: Table, batch: pl.DataFrame, wanted: list[int], context: ReadContext) -> Array:
    """Return the wanted columns as numbers, read together so that they share a decimal mark."""

    def place(index: int) -> str:
        return table.place(batch["number"][index % len(batch)], wanted[index // len(batch)])

    columns = [batch[str(position)] for position in wanted]
    if not columns:
        raise Problem("the table has labels and no values; set row_labels or delimiter")
    if all(column.dtype.is_numeric() for column in columns):
        cells = pl.concat([column.cast(pl.Float64) for column in columns])
    else:
        cells = pl.concat([as_text(c, table.places(batch, int(c.name))) for c in columns])
    return read_values(cells, place, context).reshape(len(wanted), -1).T


def _column_ids(table: Table, wanted: list[int], context: ReadContext) -> tuple[Array, Array]:
    """Return each wanted column's position among the column ids, and those ids."""
    if not table.header:
        return np.arange(len(wanted)), positions(len(wanted))
    ids = Ids("label", context)
    labels = pl.Series([table.header[position] or None for position in wanted], dtype=pl.String)
    ids.add(labels, lambda index: f"column {wanted[index]} (counting from 0)")
    return ids.finish()
