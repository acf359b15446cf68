"""Opens Excel workbooks."""

import functools
import io
import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.reading.context import ReadContext, advice, damaged
from coded_als.reading.tables.columns import is_value
from coded_als.reading.tables.grid import Grid, Row, grid_of_rows
from coded_als.reading.tables.names import names_a_pair

_SHEET_ROWS = 1 << 20  # Excel's own limit


@contextmanager
def _parsing() -> Iterator[None]:
    """Refuse a damaged workbook, and silence the warnings about styles, which are not read."""
    with damaged("xlsx"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        yield


def open_workbook(path: Path, context: ReadContext) -> Grid:
    """Return a grid of the chosen sheet, or else of the first visible one that suits."""
    import openpyxl  # slow to import, and seldom needed

    context.reading.format = "xlsx"
    with _parsing():
        # Read-only mode streams, so a far-off cell costs no memory.
        sheets = openpyxl.load_workbook(
            io.BytesIO(path.read_bytes()), read_only=True, data_only=True
        ).worksheets

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # writers often state them wrongly
        numbered = enumerate(itertools.islice(sheet.iter_rows(values_only=True), _SHEET_ROWS), 1)
        while True:
            with _parsing():  # not around the yield, where the caller's own code runs
                batch = list(itertools.islice(numbered, 100))
            if not batch:
                return
            yield from (Row(number, [_cell_text(cell) for cell in row]) for number, row in batch)

    wanted = context.options.sheet
    offered = [s for s in sheets if (s.title == wanted if wanted else s.sheet_state == "visible")]
    grids = ((sheet, grid_of_rows(functools.partial(rows, sheet), "row")) for sheet in offered)
    tables = ((sheet, grid) for sheet, grid in grids if any(row.filled > 1 for row in grid.head))
    if first := next(tables, None):
        # The first is passed over only if it plainly holds the other kind of table.
        if context.is_for_items and _names_a_pair(first[1]):
            first = next((each for each in tables if not _names_a_pair(each[1])), first)
        elif not context.is_for_items and not _names_a_pair(first[1]) and _has_text(first[1]):
            first = next((each for each in tables if _names_a_pair(each[1])), first)
        context.reading.sheet = first[0].title
        if len(sheets) > 1 and not wanted:
            context.note(f"the workbook has {len(sheets)} sheets; set sheet to read another")
        return first[1]
    titles = ", ".join(quoted(sheet.title) for sheet in sheets)
    hidden = [
        sheet.title for sheet in sheets if sheet.sheet_state != "visible" and sheet.title != wanted
    ]
    way_out = f". To read a hidden one, set {advice(sheet=hidden[0])}" if hidden else ""
    raise Problem(
        f"no table is on {quoted(wanted) if wanted else 'any visible sheet'}; the sheets are "
        f"{titles}{way_out}"
    )


def _names_a_pair(grid: Grid) -> bool:
    return any(names_a_pair(row.cells) for row in grid.head[:10])


def _has_text(grid: Grid) -> bool:
    """Return whether the last row has text after its label, as a matrix's has not."""
    return not all(is_value(cell) for cell in grid.head[-1].cells[1:] if cell)


def _cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        cell = int(cell)
    return "" if cell is None else str(cell).strip()
