"""Finds the table in parsed JSON, whichever of the usual shapes it has."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.reading.context import ReadContext
from coded_als.reading.tables.columns import Column
from coded_als.reading.tables.grid import HEAD_ROWS, Grid, Row, grid_of_rows
from coded_als.reading.tables.names import find, names_a_pair

_Records = Callable[[], Iterable[tuple[int, Any]]]


def records_of(document: Any, context: ReadContext) -> tuple[list[str] | None, list[Any]]:
    """Return a document's column names, if it lists them, and its records.

    The document may have any of the shapes that people and pandas usually write.
    """
    if isinstance(document, list):
        return None, document
    parts = list(document.values())
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        names, rows = list(map(str, document["columns"])), document["data"]
        index, are_lists = document.get("index"), all(isinstance(row, list) for row in rows)
        if isinstance(index, list) and len(index) == len(rows) and are_lists:
            return ["", *names], [[label, *row] for label, row in zip(index, rows, strict=True)]
        return names, rows
    names_columns = find("item", list(document)) or "title" in document
    if context.is_for_items and not names_columns and not any(isinstance(p, list) for p in parts):
        return None, [
            {"item": key} | (p if isinstance(p, dict) else {"title": p})
            for key, p in document.items()
        ]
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
    are_lists = len(parts) > 1 and all(isinstance(part, list) for part in parts)
    if are_lists and not names_a_pair(list(document)) and (listed := _by_user(document, context)):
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
    rows, *others = (list(part) for part in document.values())
    if len(rows) < 2 or any(keys != rows for keys in others) or not all(map(str.isdecimal, rows)):
        return False
    # A filtered frame has gaps in its row numbers. It is then recognised by its columns of ids.
    firsts = [
        Column([_as_text(cell) for cell in list(part.values())[:HEAD_ROWS]])
        for part in list(document.values())[:2]
    ]
    has_ids = (
        len(document) <= 8
        and all(c.could_be_ids for c in firsts)
        and not all(c.is_stars for c in firsts)
        and not firsts[0].is_unique
    )
    if rows != [str(n) for n in range(len(rows))] and not has_ids:
        return False
    context.note("the outer keys were read as columns, and the inner ones as row numbers")
    return True


def grid_of_records(records: _Records, unit: str, names: list[str] | None = None) -> Grid:
    head = [record for _, record in itertools.islice(records(), HEAD_ROWS)]
    if not head:
        raise Problem("the JSON is empty; add a record for each rating")
    if key := _key_of_events(head):
        return grid_of_records(lambda: _flattened(records(), key), unit)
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


def _key_of_events(head: list[Any]) -> str | None:
    """Return the key under which records list their items as objects, if they do."""
    for record in (record for record in head if isinstance(record, dict)):
        for key, cell in record.items():
            has_item = bool(find("item", [other for other in record if other != key]))
            lists_objects = isinstance(cell, list) and cell and isinstance(cell[0], dict)
            if lists_objects and not has_item and find("item", list(cell[0])):
                return str(key)
    return None


def _flattened(records: Iterable[tuple[int, Any]], key: str) -> Iterator[tuple[int, Any]]:
    """Yield a record for each object that a record lists under this key, with its other fields."""
    for number, record in records:
        if not isinstance(record, dict) or not isinstance(listed := record.get(key) or [], list):
            yield number, [record]  # which the grid refuses
            continue
        shared = {name: cell for name, cell in record.items() if name != key}
        for element in listed:
            yield number, shared | element if isinstance(element, dict) else [element]


def _as_text(cell: Any) -> str:
    if isinstance(cell, dict) and len(cell) == 1 and re.match(r"\$|.*id$", next(iter(cell))):
        return _as_text(*cell.values())  # as in MongoDB's {"$oid": "…"}
    if isinstance(cell, list | dict):
        return json.dumps(cell, default=str)
    return "" if cell is None else str(cell)
