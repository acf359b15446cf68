"""Reads a table of items: their ids, their titles and their attributes."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.errors import IN_ITEMS, Problem
from coded_als.base.notes import quoted
from coded_als.base.texts import id_array
from coded_als.catalog.conditions import SEPARATOR
from coded_als.catalog.table import Catalog
from coded_als.data.ratings import Ratings
from coded_als.reading.context import ReadAgain, ReadContext, advice
from coded_als.reading.formats.dialect import QuoteInDoubt
from coded_als.reading.formats.opening import Source, open_source
from coded_als.reading.items.matching import KnownItems, has_header, id_position
from coded_als.reading.items.multivalued import inner_columns, split_values
from coded_als.reading.parts import Part, parts_of
from coded_als.reading.reader import with_restarts
from coded_als.reading.tables import names
from coded_als.reading.tables.columns import Column
from coded_als.reading.tables.grid import Grid, Need
from coded_als.reading.tables.header import find_table, table_like
from coded_als.reading.tables.rows import data_rows
from coded_als.reading.tables.table import Table
from coded_als.schema.changes import MOST_COLUMNS
from coded_als.schema.datasets import ItemOptions, ItemTable, ReadOptions
from coded_als.schema.limits import ReadLimits

_TITLE = re.compile(r"(\w{0,9}(title|name)|titel|titre|titulo|label|description)")


def read_items(
    source: Source, scratch: Path, options: ItemOptions, limits: ReadLimits, rated: KnownItems
) -> tuple[Array, Catalog, ItemTable]:
    """Return a table's ids, its other columns, and a description."""

    def attempt(context: ReadContext) -> tuple[Array, Catalog, ItemTable]:
        try:
            table, columns = _read(source, context, rated)
        except QuoteInDoubt:  # descriptions often have line breaks
            raise ReadAgain(quote='"') from None
        return _as_catalog(table, columns, options.title, rated, context)

    overrides = ReadOptions(**options.model_dump(exclude={"title"}))
    try:
        return with_restarts(attempt, ReadContext(overrides, limits, scratch, is_for_items=True))[0]
    except Problem as problem:
        raise type(problem)(f"{IN_ITEMS}{problem}") from None


def _like_items(name: str, header: list[str]) -> int:
    is_named = re.search("item|movie|product|book|article|catalog", name, re.I)
    if names.names_a_pair(header):
        return 0
    return 2 * bool(is_named) + any(_TITLE.fullmatch(names.plain(each)) for each in header)


def _read(
    source: Source, context: ReadContext, rated: KnownItems
) -> tuple[Table, dict[int, pl.Series]]:
    """Return the first part's table, and all parts' columns as text, by their positions."""
    frames: list[pl.DataFrame] = []
    first, kept = None, list[int]()
    for part in parts_of(Part(source), context, _like_items):
        grid = open_source(part.source, context)
        if isinstance(grid, Ratings):
            raise Problem("the file is a matrix; send a table with a row for each item")
        table = table_like(first, grid) if first else _first_table(grid, context, rated)
        if not first:
            first, kept = table, [n for n in range(table.width) if n not in table.dropped]
            if not 2 <= len(kept) <= MOST_COLUMNS:
                raise Problem(
                    f"it may have from 2 to {MOST_COLUMNS} columns, and has {len(kept):,}; change "
                    "it, or drop"
                )
        elif table.body and (
            table.width != first.width or table.header not in (None, first.header)
        ):
            raise Problem(
                f"{quoted(part.name)} has other columns than the first part; set member to one of "
                "them"
            )
        frames += _texts(table, kept, context) if table.body else []
    if not first or not frames:
        raise Problem("the table is empty; add a row for each item")
    return first, {int(cells.name): _without_point_zero(cells) for cells in pl.concat(frames)}


def _first_table(grid: Grid, context: ReadContext, rated: KnownItems) -> Table:
    if not grid.names and context.options.header is None:
        preview = context.fresh()
        preview.options = context.options.model_copy(update={"drop": None})
        header = has_header(find_table(grid, preview), rated)
        context = replace(context, options=context.options.model_copy(update={"header": header}))
    return find_table(grid, context)


def _as_catalog(
    table: Table,
    columns: dict[int, pl.Series],
    title: str | None,
    rated: KnownItems,
    context: ReadContext,
) -> tuple[Array, Catalog, ItemTable]:
    override = context.options.item
    item = (
        table.position("item", override)
        if override
        else id_position(table, columns, rated, context)
    )
    others = [position for position in columns if position != item]
    others = [n for n in others if not table.header or table.title(n)] or others
    titled = _title_position(table, others, title, context)
    if item == titled or not columns.keys() >= {item, item if titled is None else titled}:
        raise Problem("two of item, title and drop name the same column; give each its own")
    attributes = [position for position in others if position != titled]
    shown = [*([] if titled is None else [titled]), *attributes]
    texts, titles = dict(columns), {position: table.name(position) for position in shown}
    marks: dict[int, str] = {}
    for position in list(attributes):
        texts[position], marks[position] = split_values(columns[position], titles[position])
        for key, cells in inner_columns(columns[position]).items():
            if len(shown) < MOST_COLUMNS:
                inner = table.width + len(shown)
                texts[inner], titles[inner] = cells.alias(str(inner)), f"{titles[position]}.{key}"
                shown.append(inner)
                attributes.append(inner)
    frame = _one_row_each(pl.DataFrame([texts[n] for n in (item, *shown)]), titled, context)

    ids, matched = frame.to_series(), rated.matches(frame.to_series())
    _explain_missing(ids, table.name(item), matched, rated, context)
    context.notes += [
        f"rows skipped: {count:,} {why}" for why, count in context.reading.skipped.items()
    ]
    # NumPy would drop a zero character from a name's end.
    given = [titles[position].replace("\0", "") or str(position) for position in shown]
    named = [f"{name} ({shown[n]})" if name in given[:n] else name for n, name in enumerate(given)]
    several = [n for n in attributes if frame[str(n)].str.contains(SEPARATOR, literal=True).any()]
    described = ItemTable(
        rows=len(ids),
        matched=matched,
        item=table.name(item),
        title=None if titled is None else named[0],
        columns=named,
        several=[named[shown.index(position)] for position in several],
        separators={named[shown.index(n)]: own for n, own in marks.items() if own},
        notes=context.notes,
    )
    return id_array(ids.to_list()), _catalog(frame[:, 1:], named, titled is not None), described


def _one_row_each(frame: pl.DataFrame, titled: int | None, context: ReadContext) -> pl.DataFrame:
    """Return a row for each id of the first column, with its rows' values and their last title."""
    ids = frame.columns[0]
    context.skip("without an id", frame[ids].null_count())
    is_odd = frame[ids].str.len_chars() > context.limits.max_id_length
    is_odd |= frame[ids].str.contains("\0", literal=True)  # NumPy would drop it from an id's end
    context.skip("whose id is too long, or has a zero character", int(is_odd.sum()))
    frame = frame.filter(~is_odd)
    if repeats := len(frame) - frame[ids].n_unique():
        context.note(
            f"rows that repeat an id: {repeats:,}; each item has the values of all its rows"
        )
        filled = {name: pl.col(name).drop_nulls() for name in frame.columns[1:]}
        frame = frame.group_by(ids, maintain_order=True).agg(
            own.last()
            if name == str(titled)
            else own.unique(maintain_order=True).str.join(SEPARATOR)
            for name, own in filled.items()
        )
    return frame.with_columns(pl.all().replace("", None))


def _explain_missing(
    ids: pl.Series, column: str, matched: int, rated: KnownItems, context: ReadContext
) -> None:
    """Note why some of the dataset's items have no row, or refuse a table that has none of them."""
    lacking = len(rated.ids) - matched
    if not lacking:
        return
    count, way = rated.difference(ids) or (0, "")
    cause = f"{count:,} ids differ only by {way}; write them alike in both files" if count else ""
    if not matched:
        raise Problem(
            f"no id in the column {quoted(column)}, such as {quoted(ids[0] if len(ids) else '')}, "
            f"is an item of the dataset, whose ids look like {quoted(rated.ids[0])}; "
            f"{cause or 'set item to the column of those'}"
        )
    example = rated.ids.filter(~rated.ids.is_in(ids.implode()))[0]
    cause = cause or f"{quoted(column)} lacks {quoted(example)}, for one"
    context.note(f"items without a row: {lacking:,} of {len(rated.ids):,}; {cause}")


def _title_position(
    table: Table, others: list[int], override: str | None, context: ReadContext
) -> int | None:
    if override:
        return None if override == "none" else table.position("title", override)
    plain = {n: names.plain(table.title(n).split(":")[0]) for n in others}
    found = [n for n in others if _TITLE.fullmatch(plain[n])]
    found.sort(key=lambda n: (_title_rank(plain[n]), -table.column(n).distinct))
    if not found and (found := [n for n in others if _could_be_titles(table.column(n))]):
        context.note(
            f"the titles were taken from column {quoted(table.name(found[0]))}; set title to "
            f"another, or {advice(title='none')}"
        )
    return found[0] if found else None


def _title_rank(name: str) -> int:
    """Return 0 for the likeliest names of a column of titles, and most for one like artist_name."""
    if re.match("author|artist|brand|category|seller|publisher|director", name):
        return 3
    return {"title": 0, "name": 0, "description": 2}.get(name, 1)


def _could_be_titles(column: Column) -> bool:
    if column.is_numeric or column.is_date or column.list_mark:
        return False
    return not column.filled[0].startswith("http") and column.distinct > 0.8 * len(column.cells)


def _texts(table: Table, positions: list[int], context: ReadContext) -> Iterator[pl.DataFrame]:
    def text(cells: pl.Series) -> pl.Series:
        with suppress(pl.exceptions.PolarsError):
            if cells.dtype in (pl.List, pl.Array, pl.Struct):
                lists = (each and json.dumps(each, default=str) for each in cells.to_list())
                return pl.Series(cells.name, [each or None for each in lists], pl.String)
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


def _catalog(cells: pl.DataFrame, columns: list[str], has_titles: bool) -> Catalog:
    texts = pl.concat(cells.get_columns()).drop_nulls().unique().sort()
    numbers = pl.all().replace_strict(
        texts, np.arange(len(texts)), default=-1, return_dtype=pl.Int32
    )
    return Catalog(
        columns=np.array(columns, str),
        has_titles=np.array(has_titles),
        cells=np.ascontiguousarray(cells.select(numbers).fill_null(-1).to_numpy(), np.int32),
        text=np.frombuffer("".join(texts).encode(), np.uint8),
        starts=np.concatenate([[0], texts.str.len_bytes().to_numpy().cumsum(dtype=np.int64)]),
    )
