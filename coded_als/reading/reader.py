"""Reads ratings in any supported form, and says in words how they were read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from polars.exceptions import PanicException

from coded_als.base.errors import OwnFault, Problem
from coded_als.base.notes import quoted
from coded_als.data.ratings import Ratings
from coded_als.reading.context import NO_VALUES, ReadAgain, ReadContext, is_no_parsing_fault
from coded_als.reading.formats.opening import Source, open_source
from coded_als.reading.parts import Part, parts_of
from coded_als.reading.tables import lists, suitability
from coded_als.reading.tables.carry_over import carry_over
from coded_als.reading.tables.grid import Grid
from coded_als.reading.tables.header import NoRows, find_table, table_like
from coded_als.reading.tables.layout import find_layout
from coded_als.reading.tables.long import LongReader
from coded_als.reading.tables.table import Table
from coded_als.reading.tables.wide import read_wide
from coded_als.schema.datasets import Reading, ReadOptions

_Result = TypeVar("_Result")
_MOST_MEMBERS_NAMED = 10
_MERGES = {"last": "its last value", "sum": "their sum", "mean": "their mean", "max": "the largest"}


def read(source: Source, start: ReadContext) -> tuple[Ratings, Reading, list[str]]:
    """Return a source's ratings, a record of how they were read, and notes for the user."""
    options = start.options
    ratings, context = with_restarts(lambda context: _read(source, context), start)
    if not ratings.entries:
        raise Problem(NO_VALUES)
    _refuse_unused(options, context.reading)
    context.reading.missing, context.reading.incomplete = options.missing, options.incomplete
    values = (
        ratings.matrix.ravel("K") if isinstance(ratings.matrix, np.ndarray) else ratings.matrix.data
    )
    is_given = context.reading.duplicates != "sum" or context.reading.layout == "matrix"
    if is_given and not options.missing and (odd := suitability.sentinel(values)):
        context.note(f"{odd:g} counts as a rating; if it means none, set missing={odd:g}")
    is_table = context.reading.layout == "ratings" and not options.missing
    if is_table and (zeros := len(values) - np.count_nonzero(values)):
        pairs = len(ratings.user_ids) * len(ratings.item_ids)
        is_whole_grid = len(values) == pairs and min(ratings.matrix.shape) > 1
        if is_whole_grid or (2 * zeros > len(values) and values.max() > 1):
            context.note(
                f"warning: {zeros:,} entries are 0, and count as items that their users have had; "
                "set missing=0 if they mean none"
            )
    return ratings, context.reading, summarise(context.reading) + context.notes


def with_restarts(
    attempt: Callable[[ReadContext], _Result], start: ReadContext
) -> tuple[_Result, ReadContext]:
    """Return the result of an attempt at reading, which starts again after each `ReadAgain`."""
    context = start.fresh()
    context.notes = list(start.notes)
    try:
        return attempt(context), context
    except ReadAgain as again:
        start.options = start.options.model_copy(update=again.overrides)
        start.notes += [again.note] if again.note else []
    except (Exception, PanicException) as error:
        if is_no_parsing_fault(error):
            raise
        raise OwnFault("reading the file", error) from None
    return with_restarts(attempt, start)


def _read(source: Source, context: ReadContext) -> Ratings:
    parts, reading = _numbered(parts_of(Part(source), context), context), context.reading
    empty = Problem("the archive or folder is empty; send the file with the ratings")
    for part in parts:
        with _named_in_errors(part):
            found = open_source(part.source, context)
            try:
                first = found if isinstance(found, Ratings) else _first_table(found, part, context)
            except NoRows as error:
                empty = error
                continue
            if isinstance(first, Table) and first.layout == "matrix":
                first = read_wide(first, context)
            if isinstance(first, Table):
                reader = LongReader(first, context)
                reader.add(first)
        break
    else:
        raise empty
    if isinstance(first, Ratings):
        if more := next(parts, None):
            raise Problem(
                f"{quoted(part.name)} is a matrix, to which {quoted(more.name)} cannot be joined; "
                "set member to one of them"
            )
        return first
    if reading.delimiter:  # a later part may be too short for its delimiter to be found
        context.options = context.options.model_copy(
            update={"delimiter": None if reading.grouping == "blocks" else reading.delimiter}
        )
    for part in parts:
        with _named_in_errors(part):
            if table := _later_table(first, part, context):
                reader.add(table)
    return reader.finish()


def _first_table(grid: Grid, part: Part, context: ReadContext) -> Table:
    if lists.has_lines_of_items(grid, context):
        table = lists.lines_of_items(grid, context)
    else:
        table = find_table(grid, context, part.constants)
        carry_over(table, context)
        table.layout = find_layout(table, context.options)
    context.reading.layout = table.layout
    context.reading.header = table.header is not None and not context.reading.grouping
    return table


def _later_table(first: Table, part: Part, context: ReadContext) -> Table | None:
    """Return the table of a later part, or None if it has no rows."""
    grid = open_source(part.source, context)
    if isinstance(grid, Ratings):
        raise Problem("it is a matrix, and the first part is a table; set member to pick the parts")
    if not grid.head:
        return None
    if first.is_of_lines:
        return lists.lines_of_items(grid, context)
    table = table_like(first, grid)
    if not table.header and first.header and table.width == first.own_width:
        table.header = first.header[: first.own_width]
    return (table.with_constants(part.constants) if table.header else table) if table.body else None


def _numbered(parts: Iterator[Part], context: ReadContext) -> Iterator[Part]:
    """Yield the parts, and record their names and their number."""
    for context.reading.parts, part in enumerate(parts, 1):
        if part.name and len(context.reading.members) < _MOST_MEMBERS_NAMED:
            context.reading.members.append(part.name[:1000])
        yield part


@contextmanager
def _named_in_errors(part: Part) -> Iterator[None]:
    """Name the part in any refusal."""
    try:
        yield
    except Problem as problem:
        if part.name:
            raise type(problem)(f"in {part.name[-100:]!r}: {problem}") from None
        raise


def _refuse_unused(options: ReadOptions, reading: Reading) -> None:
    """Refuse an override that had no effect: the file is not what its sender thinks it is."""
    is_table = reading.layout == "ratings"
    used = dict.fromkeys(("user", "item", "value", "weights"), is_table) | {
        name: getattr(reading, name) is not None
        for name in ("delimiter", "encoding", "row_labels", "sheet")
    }
    used |= {
        "layout": options.layout in (reading.layout, reading.grouping),
        "time": is_table or options.time == "none",
        "basket": is_table or options.basket == "none",
        "ordered": reading.ordered or not options.ordered,
        "drop": reading.header is not None,
        "quote": reading.delimiter is not None,
        "member": bool(reading.members),
    }
    for name, was_used in used.items():
        if getattr(options, name) is not None and not was_used:
            raise Problem(
                f"{name} does not apply, so leave it out: the file was {summarise(reading)[0]}"
            )


def summarise(reading: Reading) -> list[str]:
    """Return notes on how a file was read. The first names its format and columns."""
    form = [
        reading.compression and f"in {reading.compression}",
        _members(reading),
        reading.encoding,
        reading.sheet and f"sheet {reading.sheet!r}",
        reading.delimiter and f"delimiter {reading.delimiter!r}",
        reading.decimal == "," and "decimal comma",
        reading.header is not None and ("a header" if reading.header else "no header"),
        reading.row_labels is not None
        and ("row labels" if reading.row_labels else "no row labels"),
    ]
    meaning = "a matrix"
    if reading.layout == "ratings":
        value = f"values in {reading.value!r}" if reading.value else "no value column"
        meaning = f"users in column {reading.user!r}, items in {reading.item!r}, {value}"
        meaning += f", times in {reading.time!r}" if reading.time else ""
        meaning += f", baskets in {reading.basket!r}" if reading.basket else ""
        meaning += f", grouped in {reading.grouping}" if reading.grouping else ""
    notes = [f"read as {', '.join([reading.format, *(part for part in form if part)])}: {meaning}"]
    if reading.merged and reading.duplicates:
        notes.append(f"rows that repeat a pair: {reading.merged:,}; {describe_merging(reading)}")
    if reading.skipped:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in reading.skipped.items())
        notes.append(f"rows skipped: {counts}")
    return notes


def describe_merging(reading: Reading) -> str:
    """Return what became of repeated pairs, and the likeliest other choices."""
    has = "its latest value" if reading.by_time else _MERGES[reading.duplicates or "last"]
    is_summed = reading.duplicates == "sum"
    offers = ["duplicates=last keeps one" if is_summed else "duplicates=sum adds them up"]
    if reading.time and reading.value and not reading.by_time:
        offers.insert(0, "duplicates=latest goes by the times")
    return f"each pair has {has} ({'; '.join(offers)})"


def _members(reading: Reading) -> str | None:
    if not reading.members:
        return None
    first = quoted(reading.members[0])
    return f"{reading.parts:,} parts from {first} on" if reading.parts > 1 else f"member {first}"
