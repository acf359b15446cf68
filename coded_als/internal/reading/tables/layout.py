"""Finds where a grid's table starts, whether it has a header, and which layout it has.

The layout is "ratings", with a row for each rating, or "matrix", with a row for each user. The
thresholds here are rules of thumb, and the `layout` and `header` options overrule them.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from coded_als.internal.errors import Problem
from coded_als.internal.reading.context import ReadContext, quoted
from coded_als.internal.reading.tables import names
from coded_als.internal.reading.tables.columns import Column, is_value
from coded_als.internal.reading.tables.grid import COMMENT_MARKS, Grid, Hints, Row, is_number
from coded_als.internal.schema.datasets import Layout, ReadOptions

_MOST_COLUMNS_JUDGED = 40  # bounds the work on a matrix with thousands of columns


@dataclass
class Table:
    """A grid whose header and first row of data have been found."""

    grid: Grid
    header: Sequence[str] | None
    body: list[Row]  # the first rows of data
    first: int  # the number of the first row after the header
    layout: Layout = "ratings"

    @cached_property
    def width(self) -> int:
        return len(self.header) if self.header else _usual_width(self.body)

    @cached_property
    def columns(self) -> list[Column]:
        return _columns(self.body, self.width)

    def batches(self, hints: Hints) -> Iterator[pl.DataFrame]:
        return self.grid.batches(self.first, self.width, hints)

    def name(self, position: int) -> str:
        """Return a column's name, or its position if it has none."""
        return (self.header[position] if self.header else "") or str(position)

    def places(self, batch: pl.DataFrame, position: int) -> Callable[[int], str]:
        """Return a function that says where a cell of this batch's column is in the file."""
        return lambda index: self.place(batch["number"][index], position)

    def place(self, number: int, position: int) -> str:
        """Return the words for a cell's place in the file, for an error message."""
        name = quoted(self.header[position]) if self.header else f"{position} (counting from 0)"
        return f"{self.grid.unit} {number}, column {name}"


def find_layout(grid: Grid, context: ReadContext) -> Table:
    """Return the grid as a `Table`, with its header and layout settled."""
    table = Table(grid, grid.names, grid.head, 1) if grid.names else _find_header(grid, context)
    if not table.body:
        raise Problem("the file is empty below its header; add a row for each rating")
    table.layout = context.options.layout or _layout(table, context.options)
    return table


def _find_header(grid: Grid, context: ReadContext) -> Table:
    """Return the table below any titles and comments, with its header if it has one."""
    options, head = context.options, grid.head
    if not any(row.filled > 1 for row in head):
        found = quoted(" ".join(head[0].cells)) if head else "empty"
        raise Problem(f"no {grid.unit} has two columns (the first is {found}); set delimiter")
    start = _named_header(head, options)
    has_header = start is not None
    if start is None:
        start, has_header = _first_row(head, options)
    has_header = has_header if options.header is None else options.header
    context.skip("above the table", head[start].number - 1)
    body = [row for row in head[start + has_header :] if not _is_title(row, head)]
    if not has_header:
        return Table(grid, None, body, head[start].number)

    header = _uncommented(head[start].cells)
    width = _usual_width(body) if body else 0
    if width == len(header) + 1 and _has_row_names(header, body, width):
        header = ["", *header]
    first = head[start].number + 1 + sum(cell.count("\n") for cell in header if grid.unit == "line")
    return Table(grid, header, body, first)


def _named_header(head: list[Row], options: ReadOptions) -> int | None:
    """Return the index of the last row above the data that names the user and item columns."""
    given = {
        names.plain(name) for name in (options.user, options.item) if name and not name.isdecimal()
    }
    found = None
    for position, row in enumerate(head if options.header is not False else []):
        cells = _uncommented(row.cells)[:_MOST_COLUMNS_JUDGED]
        if given <= set(map(names.plain, cells)) if given else names.names_a_pair(cells):
            found = position
            if not row.cells[0].startswith(COMMENT_MARKS):
                break
        elif not _is_title(row, head) and sum(map(is_number, cells)) >= 2:
            break
    return found


def _first_row(head: list[Row], options: ReadOptions) -> tuple[int, bool]:
    """Return the index of the table's first row, and whether that row looks like a header."""
    width = _usual_width(head)
    fitting = [
        position
        for position, row in enumerate(head)
        # Only a row without numbers can be a title; any other must be read or refused.
        if not _is_title(row, head)
        and (len(row.cells) in (width, width - 1) or sum(map(is_number, row.cells)) > 1)
    ] or [len(head) - 1]
    if len(fitting) < 2:
        return fitting[0], False
    numeric = any(column.is_numeric for column in _columns([head[n] for n in fitting[1:]], width))
    while numeric and len(fitting) > 2 and all(_is_words(head[n]) for n in fitting[:2]):
        fitting.pop(0)
    columns = _columns([head[n] for n in fitting[1:]], width)
    return fitting[0], _looks_like_header(head[fitting[0]], columns, options)


def _looks_like_header(row: Row, below: list[Column], options: ReadOptions) -> bool:
    cells = row.cells
    if options.missing in cells and not str(options.missing).isdecimal():  # 0 labels a column too
        return False
    if _is_words(row):
        known = any(names.find(role, cells) for role in ("user", "item", "value"))
        return known or any(
            c.is_numeric and c.filled for c, cell in zip(below, cells, strict=False) if cell
        )
    # Numbers can label a matrix's columns: after a corner that is no row's label, or as 0, 1, ….
    labels = Column(cells[1:])
    if not labels.is_unique or not labels.could_be_ids or options.layout == "ratings":
        return False
    corner = cells[0]
    if not corner:
        return below[0].is_unique and below[0].could_be_ids
    if names.find("user", [corner]) or names.find("item", [corner]) or names.is_index(corner):
        return below[0].is_unique
    is_counting = Column(cells).is_counter and len(cells) > 3
    return is_counting or (not is_value(corner) and below[0].is_numeric and len(cells) > 4)


def _layout(table: Table, options: ReadOptions) -> Layout:
    """Return the layout that the options, names and values point to, or refuse if it is unclear."""
    header, columns = table.header or [], table.columns
    if options.user or options.item or options.value:
        return "ratings"
    if options.row_labels is not None:
        return "matrix"
    if names.names_a_pair(header):
        if _is_named_by_chance(columns, header):
            raise _ambiguous(columns)
        return "ratings"
    while len(columns) > 2 and not columns[-1].filled and not "".join(header[len(columns) - 1 :]):
        columns = columns[:-1]  # after a delimiter that ends each line
    if len(columns) < 2 or not all(column.is_numeric for column in columns[1:]):
        return "matrix" if _has_text_beside_a_matrix(columns, header) else "ratings"
    first = columns[0]
    is_indexed = names.is_index(header[0]) and first.is_unique if header else first.is_counter
    if is_indexed and first.is_numeric and _follow_an_index(columns[1:], header[1:]):
        return "ratings"
    if header and not header[0]:
        return "matrix"
    if layout := _by_values(columns, header):
        return layout
    raise _ambiguous(columns)


def _ambiguous(columns: list[Column]) -> Problem:
    return Problem(
        f"the {len(columns)} columns could be user, item, rating and more, or those of a matrix; "
        "set layout to ratings or matrix"
    )


def _is_named_by_chance(columns: list[Column], header: Sequence[str]) -> bool:
    """Return whether a header that names a user and an item may still belong to a matrix.

    A film called "Hotel" looks like an item column by its name, but its values are like all the
    others.
    """
    first, *rest = columns
    named = max(names.find("user", header)[0], names.find("item", header)[0])
    if len(rest) < 4 or len(first.cells) < 4 or not first.is_unique or names.is_index(header[0]):
        return False
    if not all(column.is_numeric and not column.is_time for column in rest):
        return False
    others = [column for n, column in enumerate(rest, 1) if n != named]
    is_alike = named >= len(columns) or columns[named].largest <= 2 * max(c.largest for c in others)
    return is_alike and (len(header) > 8 or not names.find("value", header))


def _has_text_beside_a_matrix(columns: list[Column], header: Sequence[str]) -> bool:
    """Return whether a table with a text column is a labelled matrix.

    It is if several columns hold values, and the first two cannot both be ids.
    """
    values = [column for column in columns if column.is_numeric and not column.is_time]
    labelled = any(c.is_unique and (c.is_text or c is columns[0]) for c in columns)
    no_ids = not all(column.could_be_ids for column in columns[:2])
    return (
        bool(header) and len(values) > 2 and labelled and no_ids and not names.find("value", header)
    )


def _follow_an_index(columns: list[Column], header: Sequence[str]) -> bool:
    """Return whether these columns, which follow row numbers, are plainly user, item and rating."""
    if not 3 <= len(columns) <= 8 or not all(column.could_be_ids for column in columns[:2]):
        return False
    outgrown = columns[1].largest > 2 * columns[2].largest and not columns[0].is_unique
    return outgrown or bool(names.find("value", header))


def _by_values(columns: list[Column], header: Sequence[str]) -> Layout | None:
    """Return the layout that a table's numbers suggest, or None if both are likely.

    All columns but the first must be numeric.
    """
    first, second, *rest = columns
    if len(columns) <= 8 and (names.find("value", header) or any(c.is_time for c in rest)):
        return "ratings"
    if not second.could_be_ids or (first.is_numeric and not first.could_be_ids):
        return "matrix"
    has_labels = bool(header) and first.is_unique
    if not first.is_numeric and not first.is_unique:
        return "ratings"
    # In a matrix the second column is like the rest. Item ids soon outgrow any rating.
    alike = bool(rest) and second.largest <= 2 * max(column.largest for column in rest)
    alike = alike or not all(column.could_be_ids for column in rest[1:])
    if len(columns) <= 3:
        return None if has_labels and alike else "ratings"
    if len(columns) > 8:
        return "matrix"
    if alike:
        return "matrix" if has_labels or not first.is_numeric else None
    return "ratings"


def _has_row_names(header: Sequence[str], body: list[Row], width: int) -> bool:
    """Return whether the first column holds row names, above which R writes no header cell."""
    first, last = (
        Column([row.cells[n] for row in body if len(row.cells) == width]) for n in (0, -1)
    )
    if names.names_a_pair(header):
        return first.is_unique and first.is_numeric and bool(last.filled) and len(body) > 3
    return first.is_unique and bool(last.filled)


def _is_title(row: Row, head: list[Row]) -> bool:
    """Return whether a row is a comment, or a lone piece of text with no values beside it."""
    first, *rest = row.cells
    if first.startswith(COMMENT_MARKS):
        return first[1:2] in ("", " ", "#", "%", "/") or not any(map(is_number, rest))
    return row.filled == 1 and not any(map(is_number, row.cells)) and row is not head[-1]


def _is_words(row: Row) -> bool:
    """Return whether a row holds no values."""
    return not any(map(is_value, row.cells[:_MOST_COLUMNS_JUDGED]))


def _uncommented(cells: Sequence[str]) -> list[str]:
    """Return a row's cells without the comment mark that may precede a header."""
    first = cells[0].lstrip("#%/ ")
    return [first, *cells[1:]] if first or not cells[0] else list(cells[1:])


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in reversed(rows) if row.filled > 1)
    return widths.most_common(1)[0][0] if widths else len(rows[0].cells)


def _columns(rows: list[Row], width: int) -> list[Column]:
    return [
        Column([row.cells[position] if position < len(row.cells) else "" for row in rows])
        for position in range(min(width, _MOST_COLUMNS_JUDGED))
    ]
