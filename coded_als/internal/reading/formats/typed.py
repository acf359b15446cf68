"""Opens the tables whose cells have types: Parquet files and Excel workbooks."""

import functools
import io
import itertools
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import polars as pl

from coded_als.internal.errors import Problem
from coded_als.internal.reading.context import ReadContext, quoted
from coded_als.internal.reading.formats.archives import damaged
from coded_als.internal.reading.tables.grid import HEAD_ROWS, Grid, Hints, Row, grid_of_rows

_BATCH_CELLS = 8_000_000  # bounds a batch's memory: 64 MB of 8-byte numbers
_SHEET_ROWS = 1 << 20  # Excel's own limit

warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read


def open_parquet(path: Path, context: ReadContext) -> Grid:
    context.reading.format = "Parquet"
    faults = (pl.exceptions.PolarsError, pl.exceptions.PanicException, KeyError, TypeError)
    with damaged("Parquet", *faults):
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        count, names = scan.select(pl.len()).collect().item(), scan.collect_schema().names()
        context.limits.check_unpacked(8 * count * len(names))
        # pandas puts its index last.
        pandas = json.loads(pl.read_parquet_metadata(path).get("pandas", "{}"))
        index = [name for name in pandas.get("index_columns", []) if name in names]
        names = index + [name for name in names if name not in index]
        scan = scan.select(pl.selectors.by_name(names))

    def frames(step: int) -> Iterator[pl.DataFrame]:
        for start in range(0, count, step):
            with damaged("Parquet", *faults):
                frame = scan.slice(start, step).collect()
            yield frame

    return grid_of_frames(frames, names)


def grid_of_frames(frames: Callable[[int], Iterator[pl.DataFrame]], names: list[str]) -> Grid:
    """Return a grid of the table that `frames(step)` yields in pieces of `step` rows."""

    def batches(first: int, width: int, _: Hints) -> Iterator[pl.DataFrame]:
        number = 1
        for frame in frames(1 + _BATCH_CELLS // width):
            frame.columns = [str(position) for position in range(frame.width)]
            yield frame.with_columns(
                pl.col(pl.String).replace("", None),
                number=pl.int_range(number, number + len(frame)),
            )
            number += len(frame)

    head = next(frames(HEAD_ROWS), pl.DataFrame()).select(
        pl.selectors.all().map_batches(_as_text, pl.String)
    )
    return Grid([Row(n, cells) for n, cells in enumerate(head.iter_rows(), 1)], batches, names)


def open_workbook(path: Path, context: ReadContext) -> Grid:
    """Return a grid of the chosen sheet, or else of the first sheet that holds a table."""
    import openpyxl  # slow to import, and seldom needed

    context.reading.format = "xlsx"
    with damaged("xlsx", Exception):  # openpyxl raises all kinds of errors on bad XML
        # Read-only mode streams, so a far-off cell costs no memory.
        sheets = openpyxl.load_workbook(
            io.BytesIO(path.read_bytes()), read_only=True, data_only=True
        ).worksheets

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # writers often state them wrongly
        with damaged("xlsx", Exception):
            cells = itertools.islice(sheet.iter_rows(values_only=True), _SHEET_ROWS)
            for number, row in enumerate(cells, 1):
                yield Row(number, [_cell_text(cell) for cell in row])

    wanted = context.options.sheet
    for sheet in sheets:
        if wanted in (None, sheet.title):
            grid = grid_of_rows(functools.partial(rows, sheet), "row")
            if any(row.filled > 1 for row in grid.head):
                context.reading.sheet = sheet.title
                if len(sheets) > 1 and not wanted:
                    context.note(
                        f"the workbook has {len(sheets)} sheets; set sheet to read another"
                    )
                return grid
    titles = ", ".join(quoted(sheet.title) for sheet in sheets)
    raise Problem(
        f"no table is on {quoted(wanted) if wanted else 'any sheet'}; the sheets are {titles}"
    )


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration):
        return pl.Series([str(cell) for cell in column.to_list()], dtype=pl.String)
    return column.cast(pl.String).fill_null("")


def _cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        cell = int(cell)
    return "" if cell is None else str(cell).strip()
