"""Opens JSON and JSON Lines. Numbers are kept as text, so that long ids survive."""

import ast
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from coded_als.internal.arrays import panels
from coded_als.internal.errors import Problem, TooLarge, describe_bytes
from coded_als.internal.reading.context import ReadContext, quoted
from coded_als.internal.reading.formats.text import Text
from coded_als.internal.reading.limits import MOST_NESTING
from coded_als.internal.reading.tables.grid import HEAD_ROWS, Grid, Row, grid_of_rows
from coded_als.internal.reading.tables.names import find, names_a_pair

_DECODER = json.JSONDecoder(
    parse_int=str,
    parse_float=str,
    parse_constant=str,
    object_hook=lambda fields: fields,  # a Python call now and then lets other threads run
)
_STREAMED_BYTES = 1 << 20  # a longer array is parsed an element at a time
_COMMENTS = re.compile(rb"(\s*((#|//).*|/\*(?s:.*?)\*/))*\s*")
_Records = Callable[[], Iterable[tuple[int, Any]]]


def looks_like_json(opening: bytes) -> bool:
    """Return whether text starts as JSON does. A title in brackets or a GUID in braces does not."""
    start = rb"""\{\s*(["}]|u?'\w+':)|\[\s*([\[{\]]|$)|\[\s*("[^"\n]*"|[-\d.]+)\s*,"""
    return bool(re.match(start, opening[_after_comments(opening) :]))


def open_json(text: Text, context: ReadContext) -> Grid:
    if _has_lines(text):
        context.reading.format = "JSON Lines"
        return _grid(lambda: ((n, _parse(line, n)) for n, line in _numbered_lines(text)), "line")

    context.reading.format = "JSON"
    # As Python objects it takes some ten times the space.
    if 10 * text.size > context.limits.max_unpacked_bytes:
        raise TooLarge(
            f"{describe_bytes(text.size)} of JSON is too much; send JSON Lines, or raise "
            "CODED_ALS_MAX_UNPACKED_BYTES"
        )
    document = text.whole()
    start = _after_comments(document)
    first_line, source = 1 + document.count(b"\n", 0, start), document[start:]
    del document
    _check_nesting(source, first_line)
    if source.startswith(b"[") and len(source) > _STREAMED_BYTES:
        listed = source.decode()
        return _grid(lambda: enumerate(_elements(listed, first_line), 1), "record")
    names, records = _records(_parse(source, first_line), context)
    return _grid(lambda: enumerate(records, 1), "record", names)


def _after_comments(text: bytes) -> int:
    match = _COMMENTS.match(text)
    return match.end() if match else 0


def _has_lines(text: Text) -> bool:
    """Return whether the text has a whole value on its first line, and more lines."""
    lines = (line for _, line in _numbered_lines(text))
    try:
        first, has_more = next(lines, b""), next(lines, None) is not None
    except TooLarge:  # a document is often one long line
        return False
    return has_more and _is_whole(first)


def _numbered_lines(text: Text) -> Iterator[tuple[int, bytes]]:
    lines = (line for chunk in text.chunks(1 << 20) for line in chunk[:-1].split(b"\n"))
    return (
        (number, line) for number, line in enumerate(lines, 1) if _after_comments(line) < len(line)
    )


def _elements(source: str, first_line: int) -> Iterator[Any]:
    """Yield a JSON array's elements one by one, so that they never all exist as objects."""
    gaps, place = re.compile(r"\s*(,\s*|(\])\s*\Z)"), len(source) - len(source[1:].lstrip())
    try:
        while True:
            element, place = _DECODER.raw_decode(source, place)
            if not (gap := gaps.match(source, place)):
                raise json.JSONDecodeError("Expecting ',' delimiter", source, place)
            yield element
            if gap[2]:
                return
            place = gap.end()
    except json.JSONDecodeError as error:
        raise _invalid(error, first_line) from None


def _is_whole(line: bytes) -> bool:
    """Return whether a line is a complete JSON value, as in JSON Lines."""
    try:
        return _parse(line, 1) is not None
    except Problem:
        return False


def _parse(source: bytes, first_line: int) -> Any:
    _check_nesting(source, first_line)
    try:
        return _DECODER.decode(source.decode())
    except json.JSONDecodeError as error:
        if re.match(rb"\{u?'", source):  # as Python prints a dictionary
            with suppress(ValueError, SyntaxError, TypeError):
                return ast.literal_eval(source.decode())
        raise _invalid(error, first_line) from None


def _invalid(error: json.JSONDecodeError, first_line: int) -> Problem:
    place = f"line {first_line + error.lineno - 1}, column {error.colno}"
    return Problem(f"{place} is not valid JSON: {error.msg}")


def _check_nesting(source: bytes, first_line: int) -> None:
    if source.count(b"[") + source.count(b"{") <= MOST_NESTING:
        return
    unescaped = source.replace(b"\\\\", b"").replace(b'\\"', b"") if b"\\" in source else source
    marks = unescaped.translate(None, bytes(set(range(256)) - set(b'"[]{}')))
    depth = quotes = 0
    for part in panels(len(marks), 1, 1 << 18):
        codes = np.frombuffer(marks[part], np.uint8)
        seen = quotes + np.cumsum(codes == ord('"'))
        steps = np.isin(codes, list(b"[{")).astype(int) - np.isin(codes, list(b"]}"))
        depths = depth + np.cumsum(steps * (seen % 2 == 0))
        if depths.max() > MOST_NESTING:
            raise Problem(
                f"the JSON from line {first_line} on is nested too deeply: over {MOST_NESTING} "
                "levels; send a list of flat records"
            )
        depth, quotes = depths[-1], seen[-1]


def _records(document: Any, context: ReadContext) -> tuple[list[str] | None, list[Any]]:
    """Return a document's column names, if it lists them, and its records.

    The document may have any of the shapes that people and pandas usually write.
    """
    if isinstance(document, list):
        return None, document
    parts = list(document.values())
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        names, rows, index = (
            list(map(str, document["columns"])),
            document["data"],
            document.get("index"),
        )
        if (
            isinstance(index, list)
            and len(index) == len(rows)
            and all(isinstance(r, list) for r in rows)
        ):
            return ["", *names], [[label, *row] for label, row in zip(index, rows, strict=True)]
        return names, rows
    if names_a_pair(list(document)) or _are_columns(document, context):
        if all(isinstance(part, dict) for part in parts):
            keys = dict.fromkeys(key for part in parts for key in part)
            return list(document), [[part.get(key) for part in parts] for key in keys]
        if all(isinstance(part, list) and len(part) == len(parts[0]) for part in parts):
            return list(document), [list(row) for row in zip(*parts, strict=True)]
        if not any(isinstance(part, list | dict) for part in parts):
            return None, [document]
    elif parts and all(isinstance(part, dict) for part in parts):
        if names_a_pair(list(parts[0])):
            return None, parts
        context.note(
            "the outer keys were read as users, and the inner ones as items; "
            "set user=item and item=user to swap them"
        )
        cells = [[user, *cell] for user, part in document.items() for cell in part.items()]
        return ["user", "item", "value"], cells
    elif (
        len(parts) > 1
        and all(isinstance(part, list) for part in parts)
        and (listed := _by_user(document, context))
    ):
        return listed
    tables = [p for p in parts if isinstance(p, list) and p and isinstance(p[0], list | dict)]
    if len(tables) == 1:
        return None, tables[0]
    keys = ", ".join(map(quoted, list(document)[:6]))  # type: ignore[assignment]
    raise Problem(f"no one table of ratings is under the JSON keys {keys}; send a list of records")


def _by_user(
    document: dict[str, list[Any]], context: ReadContext
) -> tuple[list[str] | None, list[Any]] | None:
    """Return the rows of `{user: [item, …]}` or `{user: [{"item": …}, …]}`, if it is either."""
    elements = [element for part in document.values() for element in part]
    keys = [list(element) for element in elements[:HEAD_ROWS] if isinstance(element, dict)]
    if all(isinstance(element, str) for element in elements):
        if (
            len({len(part) for part in document.values()}) == 1
            and context.options.layout != "lists"
        ):
            if context.options.user in document or len(document) < 5:  # these are columns
                return list(document), [list(row) for row in zip(*document.values(), strict=True)]
            raise Problem(
                "the JSON's keys could be users with their items, or columns; set layout=lists, "
                "or set user and item to two of the keys"
            )
        return ["user", "items"], [list(pair) for pair in document.items()]
    if all(isinstance(e, dict) for e in elements) and all(
        find("item", k) and not find("user", k) for k in keys
    ):
        return None, [{"user": user} | record for user, part in document.items() for record in part]
    return None


def _are_columns(document: dict[str, Any], context: ReadContext) -> bool:
    """Return whether the outer keys are columns, as in pandas' `{column: {row: cell}}`."""
    if not document or not all(isinstance(part, dict) for part in document.values()):
        return False
    if context.options.user in document and context.options.item in document:
        return True
    rows = [str(n) for n in range(len(next(iter(document.values()))))]
    if len(rows) < 2 or any(list(part) != rows for part in document.values()):
        return False
    context.note("the outer keys were read as columns, and the inner ones as row numbers")
    return True


def _grid(records: _Records, unit: str, names: list[str] | None = None) -> Grid:
    head = [record for _, record in itertools.islice(records(), HEAD_ROWS)]
    if not head:
        raise Problem("the JSON is empty; add a record for each rating")
    kind = dict if isinstance(head[0], dict) else list
    if kind is dict:
        names = list(dict.fromkeys(key for r in head if isinstance(r, dict) for key in r))

    def rows() -> Iterator[Row]:
        for number, record in records():
            if not isinstance(record, kind):
                wanted = "an object" if kind is dict else "an array"
                raise Problem(f"{unit} {number} is {quoted(record)}, where {wanted} was expected")
            cells = map(record.get, names or []) if isinstance(record, dict) else record
            yield Row(number, [cell if type(cell) is str else _as_text(cell) for cell in cells])

    return grid_of_rows(rows, unit, names)


def _as_text(cell: Any) -> str:
    if isinstance(cell, dict) and len(cell) == 1:  # as in MongoDB's {"$oid": "…"}
        return _as_text(*cell.values())
    return (
        ""
        if cell is None
        else json.dumps(cell, default=str)
        if isinstance(cell, list | dict)
        else str(cell)
    )
