"""Leaves out, and counts, the rows of a table that are not data."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import polars as pl

from coded_als.reading.context import ReadContext
from coded_als.reading.tables import names
from coded_als.reading.tables.grid import COMMENT_MARKS, JUDGED_COLUMNS, Need, is_number
from coded_als.reading.tables.table import Table

_CELLS = pl.selectors.matches(r"^\d+$")


def data_rows(table: Table, need: Need, context: ReadContext) -> Iterator[pl.DataFrame]:
    """Yield a table's batches without blank rows, comments, repeated headers and totals."""
    reasons = _reasons(table)
    for batch in _read_ahead(table.batches(need)):
        if _is_all_data(batch, table, need):
            yield batch
            continue
        text = batch if table.grid.names else batch.with_columns(_CELLS.cast(pl.String))
        if "filled" not in text:
            cells = _CELLS.exclude(str(need.optional)) if table.grid.names else _CELLS
            text = text.with_columns(filled=pl.sum_horizontal(cells.is_not_null()))
        marks = text.select(**reasons).fill_null(False)
        for reason in marks:
            context.skip(reason.name, int(reason.sum()))
        unwanted = marks.select(pl.any_horizontal(pl.all())).to_series()
        batch = batch.filter(~unwanted) if unwanted.any() else batch
        if len(batch):
            yield batch


def _reasons(table: Table) -> dict[str, pl.Expr]:
    """Return a test for each kind of row that is not data."""
    reasons = {"blank": pl.col("filled") == 0}
    if table.grid.names:
        return reasons
    # "#42" with cells beside it is an id; "# 42", or either alone, is a comment.
    first = pl.col("0")
    marked = pl.any_horizontal(map(first.str.starts_with, COMMENT_MARKS))
    reasons["comment"] = first.str.starts_with("# ") | (marked & (pl.col("filled") == 1))
    # Joined files repeat their header. One of nothing but numbers could equal a row of data.
    header = (table.header or [])[: min(JUDGED_COLUMNS, table.own_width)]
    if not all(map(is_number, header)):
        same = [pl.col(str(n)).eq_missing(name or None) for n, name in enumerate(header)]
        reasons["repeated header"] = pl.all_horizontal(same)
    # "Total" beside an item is some user's id.
    no_item = pl.col("1").is_null() if table.layout == "ratings" and table.width > 1 else True
    reasons["total"] = pl.when(no_item).then(first).str.contains(names.TOTAL)
    return reasons


def _is_all_data(batch: pl.DataFrame, table: Table, need: Need) -> bool:
    """Return True if a quick check shows that the batch has no row to leave out."""
    if table.layout != "ratings" or table.width < 2 or need.as_lists or batch.is_empty():
        return False
    if table.grid.names:
        return not batch[str(need.columns[0])].has_nulls()
    first = batch["0"]
    if first.has_nulls() or batch["1"].has_nulls():
        return False
    if first.dtype != pl.String:
        return True
    # A comment starts with #, % or /, all of which sort before "0".
    return not (first < "0").any() and not (table.header and (first == table.header[0]).any())


def _read_ahead(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield the batches, parsing the next in a thread while the caller uses this one."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch
