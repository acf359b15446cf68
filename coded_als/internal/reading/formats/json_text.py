"""Opens JSON and JSON Lines. Numbers are kept as text, so that long ids survive."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from coded_als.internal.errors import Problem, TooLarge, describe_bytes
from coded_als.internal.reading.context import ReadContext, quoted
from coded_als.internal.reading.formats.text import Text
from coded_als.internal.reading.tables.grid import HEAD_ROWS, Grid, Row, grid_of_rows
from coded_als.internal.reading.tables.names import names_a_pair

_DECODER = json.JSONDecoder(
    parse_int=str,
    parse_float=str,
    parse_constant=str,
    object_hook=lambda fields: fields,  # a Python call now and then lets other threads run
)
_Records = Callable[[], Iterable[tuple[int, Any]]]


def looks_like_json(opening: bytes) -> bool:
    """Return whether text starts as JSON does. A title in brackets or a GUID in braces does not."""
    return bool(re.match(rb'\{\s*["}]|\[\s*([\[{\]]|$)|\[\s*("[^"\n]*"|[-\d.]+)\s*,', opening))


def open_json(text: Text, context: ReadContext) -> Grid:
    lines = (line for _, line in _numbered_lines(text))
    first, has_more = next(lines), next(lines, None) is not None
    if has_more and _is_whole(first):
        context.reading.format = "JSON Lines"
        return _grid(lambda: ((n, _parse(line, n)) for n, line in _numbered_lines(text)), "line")

    context.reading.format = "JSON"
    document = b"".join(text.chunks())
    # As Python objects it takes some ten times the space.
    if 10 * len(document) > context.limits.max_unpacked_bytes:
        raise TooLarge(f"{describe_bytes(len(document))} of JSON is too much; send JSON Lines")
    names, records = _records(_parse(document, 1), context)
    return _grid(lambda: enumerate(records, 1), "record", names)


def _numbered_lines(text: Text) -> Iterator[tuple[int, bytes]]:
    lines = (line for chunk in text.chunks(1 << 20) for line in chunk[:-1].split(b"\n"))
    return ((number, line) for number, line in enumerate(lines, 1) if line.strip())


def _is_whole(line: bytes) -> bool:
    """Return whether a line is a complete JSON value, as in JSON Lines."""
    try:
        return _parse(line, 1) is not None
    except Problem:
        return False


def _parse(source: bytes, first_line: int) -> Any:
    try:
        return _DECODER.decode(source.decode())
    except json.JSONDecodeError as error:
        place = f"line {first_line + error.lineno - 1}, column {error.colno}"
        raise Problem(f"{place} is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise Problem("the JSON is nested too deeply; send a list of flat records") from None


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
    tables = [p for p in parts if isinstance(p, list) and p and isinstance(p[0], list | dict)]
    if len(tables) == 1:
        return None, tables[0]
    keys = ", ".join(map(quoted, list(document)[:6]))  # type: ignore[assignment]
    raise Problem(f"no one table of ratings is under the JSON keys {keys}; send a list of records")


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
            yield Row(number, ["" if cell is None else str(cell) for cell in cells])

    return grid_of_rows(rows, unit, names)
