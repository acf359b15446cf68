"""Reads the Netflix Prize's form: a line such as `17:`, then a line for each user of item 17."""

import re
from collections.abc import Iterator

import polars as pl

from coded_als.reading.context import ReadContext
from coded_als.reading.tables.grid import Grid, Need, Row
from coded_als.reading.tables.table import columns_of

_HEADING = r"^[\w.-]+:$"


def has_blocks(grid: Grid) -> bool:
    """Return whether the text starts with a heading. One that is a word could be a title."""
    headings = [row.cells[0] for row in grid.head if _is_heading(row)]
    if not headings or not _is_heading(grid.head[0]):
        return False
    return len(headings) > 1 or headings[0][:-1].isdecimal()


def as_blocks(grid: Grid, context: ReadContext) -> Grid:
    """Return the grid with each block's heading as a second column, which is named item."""
    head, item = [], ""
    for row in grid.head:
        if _is_heading(row):
            item = row.cells[0][:-1]
        else:
            head.append(Row(row.number, [row.cells[0], item, *row.cells[1:]]))
    width = max((len(row.cells) for row in head), default=2)
    names = ["user", "item", *map(str, range(2, width))]
    for position, column in list(enumerate(columns_of(head, width)))[2:]:
        name = "time" if column.is_time else "rating" if column.is_stars else None
        names[position] = name if name and name not in names else names[position]

    def batches(first: int, _: int, need: Need) -> Iterator[pl.DataFrame]:
        carried = None
        is_heading = pl.col("0").str.contains(_HEADING).fill_null(False)
        item = pl.when(is_heading).then(pl.col("0").str.strip_suffix(":")).forward_fill()
        moved = {str(position + 1): pl.col(str(position)) for position in range(1, width - 1)}
        for batch in grid.batches(1, width - 1, Need(range(width - 1))):
            items = item.fill_null(pl.lit(carried, pl.String))
            batch = batch.select("number", "0", items.alias("1"), is_heading.alias("is"), **moved)
            carried = batch["1"][-1]
            is_blank = pl.all_horizontal(pl.exclude("number", "1", "is").is_null())
            yield batch.filter(~pl.col("is") & ~is_blank)

    context.reading.grouping = "blocks"
    context.note(
        "a line like '17:' was read as the item of the rows below it; if it is their user, set "
        "user=item item=user"
    )
    return Grid(head, batches, names, grid.unit)


def _is_heading(row: Row) -> bool:
    return row.filled == 1 and bool(re.match(_HEADING, row.cells[0]))
