"""`Grid`, the cells of a table, which is what every table format is opened as."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from coded_als.base.errors import Problem

HEAD_ROWS = 300  # how many rows the delimiter, header and layout are judged by
JUDGED_COLUMNS = 40  # and how many columns, which bounds the work on a wide matrix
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
        return len(self.cells) - self.cells.count("")


@dataclass(frozen=True)
class Need:
    """What a reader wants of a table's rows. A fault in any other column must not matter."""

    columns: Sequence[int] = ()
    # The likely types of some columns. A format may parse to them, if that loses nothing.
    types: Mapping[int, type[pl.DataType]] = field(default_factory=dict)
    as_lists: bool = False  # whether each row may come as one list, which suits wide tables
    is_ragged: bool = False  # whether a row may have more cells than the table
    optional: int | None = None  # a column whose cell alone does not make a row any less blank


@dataclass(frozen=True)
class Grid:
    """A table's cells, before its header and the meaning of its columns are known.

    `head` holds the first rows. `batches(first, width, need)` yields the rows from number `first`
    on, as frames with the column "number", and "0", "1", … for at least the needed positions. An
    empty cell is null. Without `names`, the first `JUDGED_COLUMNS` are there too. A frame that
    lacks some columns may count each row's cells in "filled", and list them all in "cells".
    """

    head: list[Row]
    batches: Callable[[int, int, Need], Iterator[pl.DataFrame]]
    names: Sequence[str] | None = None  # where the format itself names the columns
    unit: str = "row"  # what messages call a row


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number, with any usual decimal or thousands mark."""
    return bool(_NUMBER.fullmatch(cell))


def grid_of_rows(
    rows: Callable[[], Iterable[Row]], unit: str, names: Sequence[str] | None = None
) -> Grid:
    def batches(first: int, width: int, need: Need) -> Iterator[pl.DataFrame]:
        wanted = (row for row in rows() if row.number >= first)
        return frames_of(wanted, width, unit, need, is_named=bool(names))

    return Grid(head_of(rows()), batches, names, unit)


def head_of(rows: Iterable[Row]) -> list[Row]:
    """Return the first `HEAD_ROWS` rows that are not blank."""
    return list(itertools.islice((row for row in rows if row.filled), HEAD_ROWS))


def frames_of(
    rows: Iterable[Row], width: int, unit: str, need: Need, *, is_named: bool = False
) -> Iterator[pl.DataFrame]:
    """Yield rows as `Grid` batches of this width."""
    rows = iter(rows)
    while batch := list(itertools.islice(rows, 1 + _BATCH_CELLS // width)):
        cells = [row.cells if need.is_ragged else _fitted(row, width, unit) for row in batch]
        try:
            if need.as_lists:
                frame = from_lists(pl.Series(cells, dtype=pl.List(pl.String)), width, need)
            else:
                positions = need.columns if is_named else _positions(width, need)
                columns = {str(n): [r[n] if n < len(r) else "" for r in cells] for n in positions}
                frame = pl.DataFrame(columns).select(
                    pl.all().replace("", None),
                    filled=pl.Series([len(row) - row.count("") for row in cells]),
                )
        except (TypeError, UnicodeError):
            raise Problem(f"the text after {unit} {batch[0].number} is not valid Unicode") from None
        yield frame.with_columns(number=pl.Series([row.number for row in batch]))


def from_lists(rows: pl.Series, width: int, need: Need) -> pl.DataFrame:
    """Return a `Grid` batch, still without numbers, of rows that are lists of text."""
    cells = pl.col("cells").list
    columns = {
        str(n): cells.get(n, null_on_oob=True).replace("", None) for n in _positions(width, need)
    }
    return rows.to_frame("cells").with_columns(
        filled=cells.len() - cells.count_matches(""), **columns
    )


def _positions(width: int, need: Need) -> list[int]:
    """Return the columns that a batch has on their own."""
    return sorted({*range(min(width, JUDGED_COLUMNS)), *(() if need.as_lists else need.columns)})


def _fitted(row: Row, width: int, unit: str) -> Sequence[str]:
    """Return at most `width` cells of a row. A longer row is refused, unless it is a comment."""
    if len(row.cells) <= width:
        return row.cells
    if not any(row.cells[width:]):
        return row.cells[:width]
    if row.cells[0].startswith(COMMENT_MARKS):
        return row.cells[:1]
    is_list = len(set(map(is_number, row.cells[1:]))) == 1 and " " not in "".join(row.cells)
    listed = ". If each row is a user and their items, set layout=lists" if is_list else ""
    raise Problem(
        f"{unit} {row.number} has {len(row.cells)} cells where the table has {width}; quote text "
        f"and decimal commas that hold the delimiter{listed}"
    )
