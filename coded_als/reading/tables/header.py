"""Finds where a grid's table starts, and whether it has a header."""

import itertools
from collections.abc import Mapping, Sequence

from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.reading.context import ReadContext
from coded_als.reading.tables import names
from coded_als.reading.tables.columns import Column, is_value
from coded_als.reading.tables.grid import COMMENT_MARKS, JUDGED_COLUMNS, Grid, Row, is_number
from coded_als.reading.tables.table import Table, columns_of, usual_width
from coded_als.schema.datasets import ReadOptions

_MOST_LABELS_JUDGED, _MOST_TITLES = 10_000, 8


class NoRows(Problem):
    """A table has a header and nothing else. As one part of many, it does no harm."""


def find_table(grid: Grid, context: ReadContext, constants: Mapping[str, str] = {}) -> Table:
    """Return the grid's table, with any constant columns added and those of `drop` marked."""
    table = Table(grid, grid.names, grid.head, 1) if grid.names else _find_header(grid, context)
    if not table.body:
        raise NoRows("the file is empty below its header; add its rows")
    context.limits.check_columns(table.width)
    if table.header:
        table = table.with_constants(constants)
    elif any(names.find(role, list(constants)) for role in ("user", "item", "value")):
        raise Problem(
            f"its folder gives the column {quoted(next(iter(constants)))}, and it has no header to "
            "name the others; export it with one"
        )
    overrides = (
        part.strip()
        for override in context.options.drop or ()
        for part in ([override] if override in (table.header or ()) else override.split(","))
    )
    table.dropped = frozenset(table.position("drop", override) for override in overrides)
    return table


def table_like(first: Table, grid: Grid) -> Table:
    """Return the table of a later part of one file. It may repeat the first part's header."""
    if grid.names:
        return Table(grid, grid.names, grid.head, 1)
    wanted = set(map(names.plain, (first.header or ())[: first.own_width])) - {""}
    for position, row in enumerate(grid.head if wanted else []):
        cells = _uncommented(row.cells)
        is_same = wanted <= set(map(names.plain, cells))
        if is_same or names.names_a_pair(cells):
            return _below(grid, position)
        if not is_title(row, grid.head):
            break
    start = next((row.number for row in grid.head if not is_title(row, grid.head)), 1)
    return Table(grid, None, [row for row in grid.head if row.number >= start], start)


def _find_header(grid: Grid, context: ReadContext) -> Table:
    """Return the table below any titles and comments, with its header if it has one."""
    options, head = context.options, grid.head
    if not any(row.filled > 1 for row in head):
        found = quoted(" ".join(head[0].cells)) if head else "empty"
        way_out = (
            "; if other characters separate them, set delimiter" if grid.unit == "line" else ""
        )
        raise Problem(f"no {grid.unit} has two columns (the first is {found}){way_out}")
    start = _named_header(head, options)
    has_header = start is not None
    if start is None:
        start, has_header = _first_row(head, options)
    has_header = has_header if options.header is None else options.header
    context.skip("above the table", head[start].number - 1)
    if has_header:
        return _below(grid, start)
    body = [row for row in head[start:] if not is_title(row, head)]
    table = Table(grid, None, body, head[start].number)
    if options.header is None and _may_count_columns(body):
        raise Problem(
            "the first row could name the columns or be a rating; set header=true or "
            f"header=false. {table.preview()}"
        )
    return table


def _below(grid: Grid, start: int) -> Table:
    """Return the table whose header is this row of the grid's head."""
    head = grid.head
    body = [row for row in head[start + 1 :] if not is_title(row, head)]
    header = _uncommented(head[start].cells)
    width = usual_width(body) if body else 0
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
        cells = _uncommented(row.cells)[:JUDGED_COLUMNS]
        if given <= set(map(names.plain, cells)) if given else names.names_a_pair(cells):
            found = position
            if not row.cells[0].startswith(COMMENT_MARKS):
                break
        elif not is_title(row, head) and sum(map(is_number, cells)) >= 2:
            break
    return found


def _first_row(head: list[Row], options: ReadOptions) -> tuple[int, bool]:
    """Return the index of the table's first row, and whether that row looks like a header."""
    width = usual_width(head)
    fitting = [
        position
        for position, row in enumerate(head)
        # Only a row without numbers can be a title; any other must be read or refused.
        if not is_title(row, head)
        and (
            len(row.cells) in (width, width - 1)
            or sum(map(is_number, row.cells[:JUDGED_COLUMNS])) > 1
        )
    ] or [len(head) - 1]
    if len(fitting) < 2:
        return fitting[0], names.hints_at_a_pair(head[fitting[0]].cells[:JUDGED_COLUMNS])
    # If a few rows of words stand above the numbers, the last is the header. The rest are titles.
    words = len(list(itertools.takewhile(lambda n: _is_words(head[n]), fitting)))
    below = columns_of([head[n] for n in fitting[words:]], width)
    numeric = [n for n, c in enumerate(below) if c.is_numeric and len(c.filled) > len(c.cells) / 2]
    if 1 < words <= _MOST_TITLES and numeric:
        last = head[fitting[words - 1]].cells
        # A row of words with an empty cell above numbers is data that lacks its value.
        is_data = any(not cell for n, cell in enumerate(last) if n and n in numeric)
        fitting = fitting if is_data else fitting[words - 1 :]
    columns = columns_of([head[n] for n in fitting[1:]], width)
    return fitting[0], _looks_like_header(head[fitting[0]], columns, options)


def _looks_like_header(row: Row, below: list[Column], options: ReadOptions) -> bool:
    cells = row.cells
    if options.missing in cells and not str(options.missing).isdecimal():  # 0 can be a label
        return False
    if _is_words(row):
        known = any(names.find(role, cells) for role in ("user", "item", "value"))
        known = known or names.hints_at_a_pair(cells[:JUDGED_COLUMNS])
        return known or any(
            c.is_numeric and c.filled for c, cell in zip(below, cells, strict=False) if cell
        )
    # Numbers can label a matrix's columns: after a corner that is no row's label, or as 0, 1, ….
    if list(cells) in (["0", "1"], ["0", "1", "2"]):  # as pandas writes a frame without names
        return any(
            c.is_text or all("." in cell for cell in c.cells) for c in below if len(c.cells) > 2
        )
    labels = Column(cells[1:_MOST_LABELS_JUDGED])
    if not labels.is_unique or not labels.could_be_ids or options.layout == "ratings":
        return False
    corner = cells[0]
    if not corner:
        return below[0].is_unique and below[0].could_be_ids
    if names.find("user", [corner]) or names.find("item", [corner]) or names.is_index(corner):
        return below[0].is_unique
    is_counting = Column(cells[:_MOST_LABELS_JUDGED]).is_counter and len(cells) > 3
    return is_counting or (not is_value(corner) and below[0].is_numeric and len(cells) > 4)


def _may_count_columns(rows: list[Row]) -> bool:
    """Return whether the first row is 0, 1, 2, and no other row has the user 0 or the item 1."""
    if len(rows) < 8 or list(rows[0].cells) not in (["0", "1"], ["0", "1", "2"]):
        return False
    users, items = columns_of(rows[1:], 2)
    return "0" not in users.cells and "1" not in items.cells and not users.is_counter


def _has_row_names(header: Sequence[str], body: list[Row], width: int) -> bool:
    """Return whether the first column holds row names, above which R writes no header cell."""
    first, last = (
        Column([row.cells[n] for row in body if len(row.cells) == width]) for n in (0, -1)
    )
    if names.names_a_pair(header):
        return first.is_unique and first.is_numeric and bool(last.filled) and len(body) > 3
    return first.is_unique and bool(last.filled)


def is_title(row: Row, head: list[Row]) -> bool:
    """Return whether a row is a comment, or a lone piece of text with no values beside it."""
    first, *rest = row.cells[:JUDGED_COLUMNS]
    if first.startswith(COMMENT_MARKS):
        return first[1:2] in ("", " ", "#", "%", "/") or not any(map(is_number, rest))
    return row.filled == 1 and not any(map(is_number, row.cells)) and row is not head[-1]


def _is_words(row: Row) -> bool:
    """Return whether a row holds no values."""
    return not any(map(is_value, row.cells[:JUDGED_COLUMNS]))


def _uncommented(cells: Sequence[str]) -> list[str]:
    """Return a row's cells without the comment mark that may precede a header."""
    first = cells[0].lstrip("#%/ ")
    return [first, *cells[1:]] if first or not cells[0] else list(cells[1:])
