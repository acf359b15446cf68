"""Turns lists of items into a row for each rating: whole lines of them, or lists in one cell."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import polars as pl

from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.reading.context import ReadContext
from coded_als.reading.tables import names
from coded_als.reading.tables.columns import Column, is_value
from coded_als.reading.tables.grid import HEAD_ROWS, Grid, Need, Row
from coded_als.reading.tables.header import is_title
from coded_als.reading.tables.rows import data_rows
from coded_als.reading.tables.table import Table

_RATED = r"^(.+):([-+]?\d+\.?\d*)$"  # an item with its value, as in 318:4.5
_JUDGED_CELLS = 50  # of each line


def has_lines_of_items(grid: Grid, context: ReadContext) -> bool:
    """Return whether each row is a user and then their items, one in each cell."""
    options, rows = context.options, _lines(grid, context)
    if grid.names or not rows:
        return False
    if options.layout == "lists":
        return any(row.filled > 2 for row in rows)
    names_columns = options.user or options.item or options.value
    if options.layout or names_columns or options.row_labels is not None:
        return False
    users = Column([row.cells[0] for row in rows])
    lists = [row.cells[1 : min(row.filled, _JUDGED_CELLS)] for row in rows]
    items = Column([cell for cells in lists for cell in cells])
    if not users.is_unique or "" in items.cells or max(map(len, lists)) < 2:
        return False
    if _are_rated(items):
        return True
    lengths = Counter(row.filled for row in rows)
    is_ragged = len(lengths) > 2 and max(lengths.values()) < 0.8 * len(rows)
    # Rows that are padded to one width could be a matrix's, so their items must be plainly ids.
    is_padded = len({len(row.cells) for row in rows}) == 1
    repeats = len(items.cells) - sum(len(set(cells)) for cells in lists)
    are_ids = len(items.whole_numbers) == len(items.cells) or items.is_text
    is_plain = items.is_text or not is_padded
    are_lists = is_ragged and are_ids and is_plain and repeats < len(items.cells) / 4
    if are_lists and items.is_stars:
        if repeats:
            return False
        raise Problem(
            "the rows could be lists of items, or a matrix's without their last empty cells; set "
            "layout=lists or layout=matrix"
        )
    return are_lists


def lines_of_items(grid: Grid, context: ReadContext) -> Table:
    """Return a table with a row for each item of each line."""
    rows, drop = _lines(grid, context), ",".join(context.options.drop or ())
    if not re.fullmatch(r"([1-9]\d{0,8}(,|$))*", drop):
        raise Problem(
            f"lists have no column {quoted(drop)}; give drop as positions after the user's, from 1"
        )
    dropped = [int(position) for position in drop.split(",") if position]
    ending = ":" * all(row.cells[0].endswith(":") for row in rows)  # as in `7: 31 50`
    pairs = [
        (row.number, [row.cells[0].removesuffix(ending), cell])
        for row in rows
        for position, cell in enumerate(row.cells[:_JUDGED_CELLS])
        if cell and position and position not in dropped
    ][:HEAD_ROWS]
    is_rated = _are_rated(Column([cells[1] for _, cells in pairs]))
    head = [
        Row(n, [user, *(item.rsplit(":", 1) if is_rated else [item])]) for n, (user, item) in pairs
    ]
    lines = Table(grid, None, rows, rows[0].number)

    def batches(*_: object) -> Iterator[pl.DataFrame]:
        for batch in data_rows(lines, Need(as_lists=True, is_ragged=True), context):
            context.skip("without items", int((batch["filled"] == 1).sum()))
            place = pl.int_ranges(pl.col("cells").list.len())
            cells = batch.select("number", "0", item="cells", place=place).explode("item", "place")
            cells = cells.filter(~pl.col("place").is_in([0, *dropped]), pl.col("item") != "")
            cells, item = cells.with_columns(pl.col("0").str.strip_suffix(ending)), pl.col("item")
            parts = {"1": item.str.extract(_RATED, 1), "2": item.str.extract(_RATED, 2)}
            yield cells.select("number", "0", **parts if is_rated else {"1": item})

    context.reading.grouping = "lists"
    if not context.options.layout:
        context.note(
            "each line was read as a user and then their items; set layout if that is wrong"
        )
    header = ["user", "item", "value"][: 2 + is_rated]
    return Table(Grid(head, batches, header, grid.unit), header, head, 1, is_of_lines=True)


def list_mark(items: Column, context: ReadContext) -> str | None:
    """Return what separates the items, if each cell of this column is a list of them."""
    mark, layout = items.list_mark, context.options.layout
    if mark == "[" and any(re.match(r"\[\s*[\[{]", cell) for cell in items.filled):
        raise Problem(
            "the lists of items hold lists or objects; give each item a row, or list only ids"
        )
    if context.reading.grouping or (layout == "ratings" and mark != "["):
        return None
    if layout == "lists":
        text = "\n".join(items.filled)
        marks = "|;, " if all(re.search(r"\d", word) for word in text.split()) else "|;,"
        mark = mark or next((mark for mark in marks if mark in text), "|")
    if mark:
        context.reading.grouping = "lists"
        if not layout:
            context.note("each cell of the item column was read as a list of items")
    return mark


def unpacked(
    batch: pl.DataFrame, table: Table, item: int, value: int | None, mark: str, context: ReadContext
) -> pl.DataFrame:
    """Return a row for each item of a column of lists. A list of values is taken apart with it."""
    lists = [as_lists(batch[str(item)], mark)]
    if value is not None and (value_mark := table.column(value).list_mark) == mark:
        lists.append(as_lists(batch[str(value)], value_mark))
    lengths = [each.list.len().fill_null(0) for each in lists]
    for index in (lengths[0] != lengths[-1]).arg_true().head(1):
        raise Problem(
            f"{table.places(batch, item)(index)} has not as many items as values; correct it"
        )
    context.skip("without items", int((lengths[0] == 0).sum()))
    return batch.with_columns(lists).filter(lengths[0] > 0).explode([each.name for each in lists])


def as_lists(cells: pl.Series, mark: str) -> pl.Series:
    """Return a column of lists, from one of lists or of text with this `list_mark`."""
    if cells.dtype.is_nested():
        return cells.arr.to_list() if cells.dtype == pl.Array else cells
    text = cells.cast(pl.String)
    if mark == "[":
        with suppress(pl.exceptions.PolarsError):
            if text.str.contains(r'^\[\s*["\]]').all():
                return text.str.json_decode(pl.List(pl.String))
        # As Python and NumPy print a list.
        parts = (
            text.replace("set()", "")
            .str.strip_chars("[]{} ")
            .str.extract_all(r"""'[^']*'|"[^"]*"|[^,\s]+""")
        )
        return parts.list.eval(pl.element().str.replace(r"""^['"](.*)['"]$""", "$1"))
    part = pl.element().str.strip_chars()
    return text.str.split(mark).list.eval(part.filter(part != ""))


def _lines(grid: Grid, context: ReadContext) -> list[Row]:
    """Return the first rows, without titles and a header."""
    rows = [row for row in grid.head if not is_title(row, grid.head)]
    has_header = context.options.header
    if has_header is None and len(rows) > 1:
        first, second = (row.cells[:_JUDGED_CELLS] for row in rows[:2])
        is_words = not any(map(is_value, first)) and any(map(is_value, second))
        has_header = is_words or bool(names.find("user", first[:1]))
    return rows[bool(has_header) :]


def _are_rated(items: Column) -> bool:
    return not items.is_date and all(re.match(_RATED, cell) for cell in items.filled)
