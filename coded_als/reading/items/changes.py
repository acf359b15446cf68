"""Reads the cells of live changes to items, as those of a file would be."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from coded_als.base.ids import as_id
from coded_als.catalog.conditions import MARKS, SEPARATOR
from coded_als.reading.items.multivalued import split_values
from coded_als.schema.datasets import ItemTable

_MAY_BE_SEVERAL = re.compile(rf"[{MARKS} ]|^[\[{{(]")


def read_changes(
    rows: Sequence[Mapping[str, Any]], table: ItemTable | None
) -> list[tuple[str, str, str | None]]:
    """Return each changed cell as its item, its column and its text."""
    cells: list[tuple[str, str, str | None]] = []
    doubtful: dict[str, list[int]] = {}  # by column, the places of the cells that were sent as text
    for row in rows:
        for column, value in row.items():
            if column != "item":
                if isinstance(value, str) and value:
                    doubtful.setdefault(column.strip(), []).append(len(cells))
                cells.append((row["item"], column.strip(), _text_of(value)))
    title = (table and table.title) or "title"
    known = {name.casefold(): marks for name, marks in table.separators.items()} if table else {}
    for column, places in doubtful.items():
        texts = [cells[place][2] or "" for place in places]
        if column.casefold() != title.casefold() and any(map(_MAY_BE_SEVERAL.search, texts)):
            split, _ = split_values(pl.Series(texts), column, known.get(column.casefold(), ""))
            for place, text in zip(places, split, strict=True):
                cells[place] = cells[place][0], column, text
    return cells


def _text_of(value: Any) -> str | None:
    if isinstance(value, list):
        return SEPARATOR.join(filter(None, map(_text_of, value))) or None
    if isinstance(value, bool):
        return str(value).lower()
    return None if value is None else as_id(value)
