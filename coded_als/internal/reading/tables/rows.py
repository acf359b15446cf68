"""Leaves out, and counts, the rows of a table that are not data."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import polars as pl

from coded_als.internal.reading.context import ReadContext
from coded_als.internal.reading.tables import names
from coded_als.internal.reading.tables.grid import COMMENT_MARKS, Hints, is_number
from coded_als.internal.reading.tables.layout import Table


def data_rows(table: Table, hints: Hints, context: ReadContext) -> Iterator[pl.DataFrame]:
    """Yield a table's batches without blank rows, comments, repeated headers and totals."""
    cells = pl.exclude("number")
    reasons = {"blank": pl.all_horizontal(cells.is_null())}
    if table.grid.names is None:
        first, alone = pl.col("0"), pl.all_horizontal(pl.exclude("0", "number").is_null(), True)
        # "#42" with cells beside it is an id; "# 42", or either alone, is a comment.
        marked = pl.any_horizontal(map(first.str.starts_with, COMMENT_MARKS))
        reasons["comment"] = first.str.starts_with("# ") | (marked & alone)
    # Joined files repeat their header. One of nothing but numbers could equal a row of data.
    header = (table.header or [])[:40]
    if table.grid.names is None and not all(map(is_number, header)):
        same = [pl.col(str(n)).eq_missing(name or None) for n, name in enumerate(header)]
        reasons["repeated header"] = pl.all_horizontal(same)

    if table.grid.names is None:
        # "Total" beside an item is some user's id.
        no_item = pl.col("1").is_null() if table.layout == "ratings" and table.width > 1 else True
        reasons["total"] = pl.when(no_item).then(pl.col("0")).str.contains(names.TOTAL)

    for batch in _read_ahead(table.batches(hints)):
        if _is_all_data(batch, table):
            yield batch
            continue
        text = batch if table.grid.names else batch.with_columns(cells.cast(pl.String))
        marks = text.select(**reasons).fill_null(False)
        for reason in marks:
            context.skip(reason.name, int(reason.sum()))
        unwanted = marks.select(pl.any_horizontal(pl.all())).to_series()
        batch = batch.filter(~unwanted) if unwanted.any() else batch
        if len(batch):
            yield batch


def _is_all_data(batch: pl.DataFrame, table: Table) -> bool:
    """Return True if a quick check shows that the batch has no row to leave out."""
    first = batch["0"]
    if table.layout != "ratings" or table.width < 2 or first.has_nulls() or batch["1"].has_nulls():
        return False
    if table.grid.names is not None or first.dtype != pl.String:
        return not batch.is_empty()
    # The marks of comments sort before the digits.
    return not (first < "0").any() and not (table.header and (first == table.header[0]).any())


def _read_ahead(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield the batches, parsing the next in a thread while the caller uses this one."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch
