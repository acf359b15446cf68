"""A grid whose header has been found, and the ways to name its columns."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.reading.tables import names
from coded_als.reading.tables.columns import Column
from coded_als.reading.tables.grid import JUDGED_COLUMNS, Grid, Need, Row
from coded_als.schema.datasets import Layout

_SHOWN_ROWS, _SHOWN_COLUMNS = 3, 10


@dataclass
class Table:
    """A grid whose header and first row of data have been found."""

    grid: Grid
    header: Sequence[str] | None
    body: list[Row]  # the first rows of data
    first: int  # the number of the first row after the header
    layout: Layout = "ratings"
    dropped: frozenset[int] = frozenset()
    is_of_lines: bool = False  # whether it was made from lines of a user and their items
    constants: Sequence[
        str
    ] = ()  # the cells of partition columns, which the path gives; they go last

    @cached_property
    def width(self) -> int:
        return len(self.header) if self.header else usual_width(self.body)

    @property
    def own_width(self) -> int:
        """The width without the constants."""
        return self.width - len(self.constants)

    @cached_property
    def columns(self) -> list[Column]:
        return columns_of(self.body, self.width)

    @cached_property
    def candidates(self) -> list[int]:
        """The positions of all columns but the empty ones, the dropped and the row numbers."""
        columns, header = self.columns, self.header
        positions = [
            n for n, column in enumerate(columns) if column.filled and n not in self.dropped
        ]
        if len(positions) < 3:
            return positions
        while header and len(positions) > 3 and all(map(self._is_row_number, positions[:2])):
            positions.pop(0)  # a frame that was saved with its index more than once
        if header:
            index = positions[0]
            is_index = self._is_row_number(index)
            # A bare "id" may be the user's, unless enough columns remain without it.
            is_index &= (
                not header[index]
                or header[-1].isdecimal()
                or len(positions) > 3
                or names.names_a_pair(header)
            )
            is_index |= names.plain(header[index]) in ("unnamed0", "indexlevel0")
        else:
            timeless = [position for position in positions if not columns[position].is_time]
            is_index = len(timeless) > 3 and len(self.body) > 2 and columns[positions[0]].is_counter
        return positions[is_index:]

    def batches(self, need: Need) -> Iterator[pl.DataFrame]:
        own = [position for position in need.columns if position < self.own_width]
        batches = self.grid.batches(self.first, self.own_width, replace(need, columns=own or [0]))
        cells = enumerate(self.constants, self.own_width)
        constants = {str(n): pl.lit(cell or None, pl.String) for n, cell in cells}
        return (batch.with_columns(**constants) for batch in batches) if constants else batches

    def with_constants(self, cells: Mapping[str, str]) -> "Table":
        """Return the table with more columns, each the same in every row. It must have a header."""
        cells = {name: cell for name, cell in cells.items() if name not in (self.header or ())}
        if not cells:
            return self
        padding = [""] * self.width
        body = [Row(n, [*[*row, *padding][: self.width], *cells.values()]) for n, row in self.body]
        header = [*(self.header or ()), *cells]
        return replace(self, header=header, body=body, constants=list(cells.values()))

    def name(self, position: int) -> str:
        """Return a column's name, or its position if it has none."""
        return self.title(position) or str(position)

    def places(self, batch: pl.DataFrame, position: int) -> Callable[[int], str]:
        """Return a function that says where a cell of this batch's column is in the file."""
        return lambda index: self.place(batch["number"][index], position)

    def place(self, number: int, position: int) -> str:
        """Return the words for a cell's place in the file, for an error message."""
        name = quoted(self.header[position]) if self.header else f"{position} (counting from 0)"
        return f"{self.grid.unit} {number}, column {name}"

    def column(self, position: int) -> Column:
        is_judged = position < len(self.columns)
        return self.columns[position] if is_judged else _column(self.body, position)

    def title(self, position: int) -> str:
        """Return a column's name, which is empty if it has none."""
        return self.header[position] if self.header else ""

    def find(self, given: str) -> int | None:
        """Return the position of the column with this name or position."""
        header = list(self.header or [])
        if given in header:
            return header.index(given)
        if given.isdecimal() and len(given) < 10 and int(given) < self.width:
            return int(given)
        plain = names.plain(given)
        return next((n for n, name in enumerate(header) if names.plain(name) == plain), None)

    def named(self, name: str) -> int | None:
        """Return the position of the column with this name, which is never taken as a position."""
        return self.find(name) if name in (self.header or ()) or not name.isdecimal() else None

    def position(self, override: str, given: str) -> int:
        """Return the position of the column that an override gives, or refuse it."""
        if (position := self.find(given)) is not None:
            return position
        named = ", ".join(map(quoted, (self.header or [])[:20]))
        columns = named or f"0 to {self.width - 1}, without names"
        raise Problem(f"{override} names {quoted(given)}, which is no column; they are {columns}")

    def preview(self) -> str:
        """Return the first rows with their columns' positions, for an error message."""
        rows = [self.header] if self.header else []
        rows += [row.cells for row in self.body[:_SHOWN_ROWS]]
        shown = (
            ", ".join(f"{n}: {quoted(cell)}" for n, cell in enumerate(cells[:_SHOWN_COLUMNS]))
            for cells in rows
        )
        return f"Its first rows, with each column's position, are ({'), ('.join(shown)})"

    def _is_row_number(self, position: int) -> bool:
        return names.is_index(self.title(position)) and self.columns[position].is_unique


def usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in reversed(rows) if row.filled > 1)
    return widths.most_common(1)[0][0] if widths else len(rows[0].cells)


def columns_of(rows: list[Row], width: int) -> list[Column]:
    """Return the columns that a table is judged by."""
    return [_column(rows, position) for position in range(min(width, JUDGED_COLUMNS))]


def _column(rows: list[Row], position: int) -> Column:
    return Column([row.cells[position] if position < len(row.cells) else "" for row in rows])
