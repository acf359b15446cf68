"""Makes a grid of a table whose columns have names and types, such as a Parquet file's."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import polars as pl

from coded_als.base.errors import Problem
from coded_als.reading.context import ReadContext, damaged
from coded_als.reading.tables.grid import HEAD_ROWS, Grid, Need, Row

_BATCH_CELLS = 4_000_000  # bounds a batch's memory: 32 MB of 8-byte numbers
_HEAD_COLUMNS = 200  # later ones are known by their names alone

# Returns these columns' cells, from this row on and for so many rows.
_Cells = Callable[[Sequence[str], int, int], pl.DataFrame]


def open_frame(frame: pl.DataFrame, context: ReadContext) -> Grid:
    context.reading.format = "data frame"
    context.limits.check_columns(frame.width)

    def source(names: Sequence[str], start: int, count: int) -> pl.DataFrame:
        return pl.DataFrame([frame[name].slice(start, count) for name in names])

    return grid_of_frames(source, frame.columns, frame.height)


def grid_of_frames(source: _Cells, names: list[str], height: int) -> Grid:
    firsts = _first_cells(source, names[:_HEAD_COLUMNS], min(height, HEAD_ROWS))
    # Bytes are ids: text if they can be, and else UUIDs or digests.
    as_hex = {
        n for n, cells in enumerate(firsts) if cells.dtype == pl.Binary and not _is_text(cells)
    }

    def plain(position: int, cells: pl.Series) -> pl.Series:
        cells = _hexadecimal(cells) if position in as_hex else cells
        return (cells.replace("", None) if cells.dtype == pl.String else cells).alias(str(position))

    def batches(first: int, width: int, need: Need) -> Iterator[pl.DataFrame]:
        step = 1 + _BATCH_CELLS // len(need.columns)
        for start in range(0, height, step):
            frame = source([names[position] for position in need.columns], start, step)
            columns = [
                plain(n, _stored(cells)) for n, cells in zip(need.columns, frame, strict=True)
            ]
            numbers = pl.int_range(start + 1, start + 1 + len(frame), eager=True)
            yield pl.DataFrame([*columns, numbers.alias("number")])

    texts = [_as_text(plain(position, cells)) for position, cells in enumerate(firsts)]
    head = [Row(number, cells) for number, cells in enumerate(zip(*texts, strict=True), 1)]
    return Grid(head, batches, names)


def _first_cells(source: _Cells, names: list[str], count: int) -> list[pl.Series]:
    """Return each column's first cells. One that cannot be read looks empty, until it is needed."""
    with suppress(Problem):
        return [_stored(cells) for cells in source(names, 0, count)]
    if len(names) == 1:
        return [pl.repeat(None, count, eager=True)]
    return [cells for name in names for cells in _first_cells(source, [name], count)]


def _stored(cells: pl.Series) -> pl.Series:
    """Return the plain values behind another library's type, such as pandas' periods."""
    return cells.ext.storage() if isinstance(cells.dtype, pl.datatypes.BaseExtension) else cells


def _is_text(cells: pl.Series) -> bool:
    try:
        return all(cell.decode().isprintable() for cell in cells.drop_nulls())
    except UnicodeDecodeError:
        return False


def _hexadecimal(cells: pl.Series) -> pl.Series:
    """Return bytes in hexadecimal, and sixteen of them as a UUID is written."""
    return cells.bin.encode("hex").str.replace(
        r"^(.{8})(.{4})(.{4})(.{4})(.{12})$", "$1-$2-$3-$4-$5"
    )


def _as_text(cells: pl.Series) -> list[str]:
    with suppress(Problem), damaged("column's"):
        if cells.dtype.is_nested() or cells.dtype == pl.Duration:
            return [
                "" if cell is None else json.dumps(cell, default=str) for cell in cells.to_list()
            ]
        if cells.dtype.is_temporal():  # some are too far off to be written
            times = cells.dt.epoch("s") if cells.dtype != pl.Time else pl.zeros(1, eager=True)
            if (times.abs() > 10**11).any():
                return [""] * len(cells)
        return cells.cast(pl.String).fill_null("").to_list()
    return [""] * len(cells)
