"""The form in which every table format hands over its cells."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from coded_als.internal.errors import Problem

Hints = Mapping[str, type[pl.DataType]]

HEAD_ROWS = 300  # how many rows the delimiter, header and layout are judged by
COMMENT_MARKS = ("#", "%", "//")
_BATCH_CELLS = 200_000  # bounds how many cells are held as Python strings at once
_NUMBER = re.compile(r"[-+−]?((\d[\d.,'\xa0\u202f]*|[.,]\d+)(e[-+]?\d+)?|inf|infinity|nan)", re.I)


class Row(NamedTuple):
    """One row of a table as text, with its place in the file."""

    number: int  # as the user would count it, from 1
    cells: Sequence[str]

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Grid:
    """A table's cells, before its header and the meaning of its columns are known.

    `head` holds the first rows. `batches(first, width, hints)` yields the rows from number `first`
    on, as frames with the columns "0", "1", … and "number". An empty cell is null. `hints` are the
    likely types of some columns, which a format may use where they lose nothing.
    """

    head: list[Row]
    batches: Callable[[int, int, Hints], Iterator[pl.DataFrame]]
    names: Sequence[str] | None = None  # where the format itself names the columns
    unit: str = "row"  # what messages call a row


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number, with any usual decimal or thousands mark."""
    return bool(_NUMBER.fullmatch(cell))


def grid_of_rows(
    rows: Callable[[], Iterable[Row]], unit: str, names: Sequence[str] | None = None
) -> Grid:
    def batches(first: int, width: int, _: Hints) -> Iterator[pl.DataFrame]:
        return frames_of((row for row in rows() if row.number >= first), width, unit)

    return Grid(head_of(rows()), batches, names, unit)


def head_of(rows: Iterable[Row]) -> list[Row]:
    """Return the first `HEAD_ROWS` rows that are not blank."""
    return list(itertools.islice((row for row in rows if row.filled), HEAD_ROWS))


def frames_of(rows: Iterable[Row], width: int, unit: str) -> Iterator[pl.DataFrame]:
    """Yield rows as `Grid` batches of this width."""
    rows = iter(rows)
    while batch := list(itertools.islice(rows, 1 + _BATCH_CELLS // width)):
        columns = zip(*(_fitted(row, width, unit) for row in batch), strict=True)
        try:
            frame = pl.DataFrame({str(n): list(cells) for n, cells in enumerate(columns)})
        except (TypeError, UnicodeError):
            raise Problem(f"the text after {unit} {batch[0].number} is not valid Unicode") from None
        numbers = pl.Series([row.number for row in batch])
        yield frame.select(pl.all().replace("", None), number=numbers)


def _fitted(row: Row, width: int, unit: str) -> list[str]:
    """Return exactly `width` cells of a row. A longer row is refused, unless it is a comment."""
    cells = list(row.cells)
    if any(cells[width:]):
        if not cells[0].startswith(COMMENT_MARKS):
            raise Problem(
                f"{unit} {row.number} has {len(cells)} cells where the table has {width}; "
                "quote text and decimal commas that hold the delimiter, or set delimiter"
            )
        cells = cells[:1]
    return cells[:width] + [""] * (width - len(cells))
