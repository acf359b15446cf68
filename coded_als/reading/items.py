"""Reads a table of items: their ids, their titles and their attributes."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.data.ratings import Ratings
from coded_als.reading.context import ReadContext, advice, quoted
from coded_als.reading.formats.opening import Source, open_source
from coded_als.reading.limits import ReadLimits
from coded_als.reading.parts import Part, parts_of
from coded_als.reading.reader import until_settled
from coded_als.reading.tables import names
from coded_als.reading.tables.columns import Column
from coded_als.reading.tables.grid import Need
from coded_als.reading.tables.header import find_table, table_like
from coded_als.reading.tables.lists import as_lists
from coded_als.reading.tables.rows import data_rows
from coded_als.reading.tables.table import Table
from coded_als.schema.datasets import ItemOptions, ItemTable, ReadOptions
from coded_als.serving.catalog import SEPARATOR, Catalog

_MOST_COLUMNS = 200
_TITLE = re.compile(r"(\w{0,9}(title|name)|titel|titre|titulo|label|description)")


def read_items(
    source: Source, scratch: Path, options: ItemOptions, limits: ReadLimits, rated: Array
) -> tuple[Array, Catalog, ItemTable]:
    """Return a table's ids, its other columns, and a description. `rated` are a dataset's items."""
    overrides = ReadOptions(**options.model_dump(exclude={"title"}))
    known = pl.Series(rated)
    (frame, has_titles), context = until_settled(
        lambda context: _read(source, context, options.title, known),
        ReadContext(overrides, limits, scratch, is_for_items=True),
    )
    ids, cells = frame.to_series(), frame[:, 1:]
    matched = int(ids.is_in(known.implode()).sum())
    if not matched:
        raise Problem(
            f"no id in the column {quoted(ids.name)}, such as "
            f"{quoted(ids[0] if len(ids) else '')}, is an item of the "
            f"dataset, whose ids look like {quoted(known[0])}; set item to the column of those"
        )
    if matched < len(known):
        context.note(f"items without a row: {len(known) - matched:,} of {len(known):,}")
    context.notes += [
        f"rows skipped: {count:,} {why}" for why, count in context.reading.skipped.items()
    ]
    described = ItemTable(
        rows=len(ids),
        matched=matched,
        title=cells.columns[0] if has_titles else None,
        columns=cells.columns,
        notes=context.notes,
    )
    return np.array(ids.to_list(), str), _catalog(cells, has_titles), described


def _like_items(name: str, header: list[str]) -> int:
    is_named = re.search("item|movie|product|book|article|catalog", name, re.I)
    if names.names_a_pair(header):
        return 0
    return 2 * bool(is_named) + any(_TITLE.fullmatch(names.plain(each)) for each in header)


def _read(
    source: Source, context: ReadContext, title: str | None, known: pl.Series
) -> tuple[pl.DataFrame, bool]:
    """Return a frame of text with the ids first, and whether its second column holds titles."""
    frames: list[pl.DataFrame] = []
    first, positions, has_titles = None, list[int](), False
    for part in parts_of(Part(source), context, _like_items):
        grid = open_source(part.source, context)
        if isinstance(grid, Ratings):
            raise Problem("the file is a matrix; send a table with a row for each item")
        table = table_like(first, grid) if first else find_table(grid, context)
        if not first:
            first, (positions, has_titles) = table, _positions(table, title, known, context)
        elif table.body and (
            table.width != first.width or table.header not in (None, first.header)
        ):
            raise Problem(
                f"{quoted(part.name)} has other columns than the first part; set member to one of "
                "them"
            )
        frames += _texts(table, positions, context) if table.body else []
    if not first or not frames:
        raise Problem("the table is empty; add a row for each item")
    frame = pl.concat(frames)
    frame = frame.with_columns(_without_point_zero(column) for column in frame)
    ids = frame.columns[0]
    context.skip("without an id", frame[ids].null_count())
    frame = frame.drop_nulls(ids).filter(
        pl.col(ids).str.len_chars() <= context.limits.max_id_length
    )
    unique = frame.unique(ids, keep="last", maintain_order=True)
    context.skip("whose id comes again", len(frame) - len(unique))
    titles = [first.name(position) for position in positions]
    unique.columns = [
        f"{name} ({positions[n]})" if name in titles[:n] else name for n, name in enumerate(titles)
    ]
    return unique, has_titles


def _positions(
    table: Table, title: str | None, known: pl.Series, context: ReadContext
) -> tuple[list[int], bool]:
    """Return the positions of the ids, any titles and the rest; and whether there are titles."""
    kept = [position for position in range(table.width) if position not in table.dropped]
    if not 2 <= len(kept) <= _MOST_COLUMNS:
        raise Problem(
            f"a table of items has from 2 to {_MOST_COLUMNS} columns, and this one {len(kept):,}; "
            "change it, or drop"
        )
    if context.options.item:
        item = table.position("item", context.options.item)
    else:  # a name is a better sign than a few shared numbers, if the column has any of the items
        named = names.find("item", table.header or [])

        def likeness(position: int) -> tuple[bool, float]:
            cells = _without_point_zero(pl.Series(table.column(position).filled, dtype=pl.String))
            shared = int(cells.unique().is_in(known.implode()).sum())
            is_row_number = bool(table.header) and not table.title(position)
            return position in named and shared > 0, shared / (1 + is_row_number) + (
                position in named
            ) / 2

        item = max(kept, key=likeness)
    others = [position for position in kept if position != item]
    others = [n for n in others if not table.header or table.title(n)] or others
    if title:
        found = [] if title == "none" else [table.position("title", title)]
    else:
        found = [n for n in others if _TITLE.fullmatch(names.plain(table.title(n)))]
        found.sort(key=lambda n: (_title_rank(table.title(n)), -table.column(n).distinct))
        if not found and (found := [n for n in others if _could_be_titles(table.column(n))]):
            context.note(
                f"the titles were taken from column {quoted(table.name(found[0]))}; set title to "
                f"another, or {advice(title='none')}"
            )
    if found[:1] == [item]:
        raise Problem("item and title name the same column; give each its own")
    return [item, *found[:1], *(n for n in others if n not in found[:1])], bool(found)


def _title_rank(name: str) -> int:
    """Return 0 for the likeliest names of a column of titles, and most for one like artist_name."""
    plain = names.plain(name)
    is_of_maker = re.match("author|artist|brand|category|seller|publisher|director", plain)
    return (
        0
        if plain in ("title", "name")
        else 3
        if is_of_maker
        else 2
        if plain == "description"
        else 1
    )


def _could_be_titles(column: Column) -> bool:
    is_distinct = column.distinct > 0.8 * len(column.cells)
    is_text = not (column.is_numeric or column.is_date or column.filled[0].startswith("http"))
    return is_distinct and is_text


def _texts(table: Table, positions: list[int], context: ReadContext) -> Iterator[pl.DataFrame]:
    def text(cells: pl.Series) -> pl.Series:
        if table.column(int(cells.name)).list_mark == "[" and cells.dtype != pl.Struct:
            with suppress(pl.exceptions.PolarsError):
                return as_lists(cells, "[").cast(pl.List(pl.String)).list.join(SEPARATOR)
        with suppress(pl.exceptions.PolarsError):
            return cells.cast(pl.String)
        context.note(
            f"the column {quoted(table.name(int(cells.name)))} holds no text, and is empty"
        )
        return pl.repeat(None, len(cells), dtype=pl.String, eager=True).alias(cells.name)

    for batch in data_rows(table, Need(positions), context):
        yield pl.DataFrame([text(batch[str(position)]) for position in positions])


def _without_point_zero(cells: pl.Series) -> pl.Series:
    """Return 1 for 1.0 if the whole column is written so, as pandas does beside gaps."""
    return (
        cells.str.replace(r"[.,]0+$", "") if cells.str.contains(r"^-?\d+[.,]0+$").all() else cells
    )


def _catalog(cells: pl.DataFrame, has_titles: bool) -> Catalog:
    texts = pl.concat(cells.get_columns()).drop_nulls().unique().sort()
    numbers = pl.all().replace_strict(
        texts, np.arange(len(texts)), default=-1, return_dtype=pl.Int32
    )
    return Catalog(
        columns=np.array(cells.columns, str),
        has_titles=np.array(has_titles),
        cells=np.ascontiguousarray(cells.select(numbers).fill_null(-1).to_numpy(), np.int32),
        text=np.frombuffer("".join(texts).encode(), np.uint8),
        starts=np.concatenate([[0], texts.str.len_bytes().to_numpy().cumsum(dtype=np.int64)]),
    )
