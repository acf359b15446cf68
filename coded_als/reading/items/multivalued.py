"""Finds the cells of an item table that hold several values, whatever separates them."""

import ast
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from coded_als.base.times import WRITTEN
from coded_als.catalog.conditions import MARKS, SEPARATOR
from coded_als.reading.tables import names

_JUDGED_CELLS = 2000  # how many distinct cells are sampled
_MOST_KEYS = 40  # of a column of objects; the commonest become columns
_MOST_WORDS = 4  # in a value, on average; prose has more between its commas
_LEAST_FREE = 0.3  # the share of the values that must also stand alone, or in another place
_LEAST_FREE_WORDS = 0.8  # the same share where blanks separate, as most values contain blanks
_NUMBER = r"^[^\d,]{0,4}[\d. ']+(,\d\d?|(,\d\d)*(,\d{3})+(\.\d+)?) ?[^\d,]{0,4}$"
# The slash of a fraction or a size, as in "3/4" and "12/16 OZ". It is hidden while cells are split.
_FRACTION, _HIDDEN = r"(\d)/([\d.]+ ?[\pL\"'])|\b([1-9])/([2348]|16)\b([^/]|$)", "\uf8ff"
_OBJECT = r"""^\{\s*("[^"]*"\s*:|'[^']*'\s*:|[^,"]*: )"""
_NO_LIST = rf"(?i)^(n/a|{WRITTEN})$|://|&#?\w+;|^[^,]*, (inc|ltd|llc|co|jr|sr|the)\.?$"
_PROSE = "notes", "details", "comments", "remarks", "series", "dimensions"  # plural, but no lists
_BRACKETED = r"(?s)^(\[.*\]|\{.*\}|\(['\"].*\))$"
_QUOTED = re.compile(
    r"""'((?:[^'\\]|\\.)*)'(?=[\s,\])}])|"((?:[^"\\]|\\.)*)"|([^\s,\[\](){}][^,\[\]{}]*)"""
)


def split_values(cells: pl.Series, name: str, known: str = "") -> tuple[pl.Series, str]:
    """Return a column with SEPARATOR between each cell's values, and the marks that parted them.

    The `known` marks part values in any case.
    """
    texts, marks = cells.drop_nulls().unique(maintain_order=True), ""
    if 2 * texts.str.contains(_BRACKETED).sum() > len(texts):
        lists = [SEPARATOR.join(dict.fromkeys(_values(text))) or None for text in texts]
        return cells.replace_strict(texts, pl.Series(lists, dtype=pl.String), default=None), marks
    cells = _beside_decimal_commas(cells, texts)
    cells = cells.str.replace_all(_FRACTION, "${1}${3}" + _HIDDEN + "${2}${4}${5}")
    is_whole, is_number = cells.str.contains(_NO_LIST), cells.str.contains(_NUMBER)
    if not (cells.str.contains(r"^\d+(,\d+)+$") & ~is_number).any():  # no list like 8,9,10
        is_whole |= is_number
    for mark in MARKS:
        values = cells.filter(~is_whole).unique(maintain_order=True).head(_JUDGED_CELLS)
        parts = values.str.split(SEPARATOR).explode().drop_nulls().to_list()
        if mark in known or _separates(mark, parts, name):
            marks += mark
            split = cells.str.replace_all(rf"\s*{mark}\s*", SEPARATOR).str.strip_chars(SEPARATOR)
            cells = cells.zip_with(is_whole.fill_null(True), split)
    cells = cells.str.replace_all(_HIDDEN, "/")
    has_no_list = not cells.str.contains(SEPARATOR, literal=True).any()
    # In RecBole's files, a name that ends in _seq declares a list of words.
    is_declared = name.endswith("_seq") or " " in known
    if is_declared or (has_no_list and _separates(" ", texts.head(_JUDGED_CELLS).to_list(), name)):
        marks += " "
        words = cells.str.replace_all(r"\s+", SEPARATOR)
        cells = cells.zip_with((words == cells).fill_null(True), words + SEPARATOR + cells)
    return cells, marks


def inner_columns(cells: pl.Series) -> dict[str, pl.Series]:
    """Return a column for each key, if the cells are objects. Deeper keys are joined by dots."""
    if 2 * cells.str.contains(_OBJECT).sum() <= cells.count():
        return {}
    rows = [dict(_leaves(_parsed(cell))) if cell else {} for cell in cells]
    keys = Counter(key for row in rows for key in row).most_common(_MOST_KEYS)
    return {key: pl.Series([row.get(key) for row in rows], dtype=pl.String) for key, _ in keys}


def _beside_decimal_commas(cells: pl.Series, texts: pl.Series) -> pl.Series:
    """Return 2500 for 2.500, and 2.500 for 2,500, in a column of numbers that has such as 12,5."""
    fits = texts.str.contains(r"^-?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?$")
    if fits.sum() < 0.9 * len(texts) or not texts.filter(fits).str.contains(r",\d\d?$").any():
        return cells
    cells = cells.str.replace(r"^(-?[1-9]\d{0,2})\.(\d{3})$", "${1}${2}")
    return cells.str.replace(r"^(-?\d+),(\d{3})$", "${1}.${2}")


def _leaves(cell: Any, depth: int = 0) -> Iterator[tuple[str, str | None]]:
    for key, value in cell.items() if isinstance(cell, dict) and depth < 5 else ():
        key = str(key).encode(errors="replace").decode()
        yield key, SEPARATOR.join(_values([value])) or None
        yield from ((f"{key}.{inner}", text) for inner, text in _leaves(value, depth + 1))


def _separates(mark: str, texts: list[str], name: str) -> bool:
    """Return whether a mark separates values here. In "Smith, John" the comma does not."""
    split = [
        [part.strip().casefold() for part in text.split(mark) if part.strip()] for text in texts
    ]
    lists = [parts for parts in split if len(parts) > 1]
    values = [value for parts in lists for value in parts]
    if not values or sum(len(value.split()) for value in values) > _MOST_WORDS * len(values):
        return False
    last = "".join(names.words_of(name)[-1:])
    is_plural = re.fullmatch(r"\w{2,}[^siu]s|genre|tag|cast|list", last) and last not in _PROSE
    if mark not in ",/\n " or (mark in ",\n" and is_plural):
        return True
    # In "Portland, OR" each part keeps its place, none stands alone, and all cells have two.
    alone = {parts[0] for parts in split if len(parts) == 1}
    movable = {parts[0] for parts in lists} & {value for parts in lists for value in parts[1:]}
    free = alone | movable
    if mark in ",\n" and sum(len(parts) == len(lists[0]) for parts in split) < 0.9 * len(split):
        free |= {value for value, count in Counter(values).items() if count > 1}
    share = sum(value in free for value in values) / len(values)
    return share >= _LEAST_FREE if mark != " " else bool(is_plural) and share >= _LEAST_FREE_WORDS


def _values(cell: Any) -> Iterator[str]:
    """Yield the values in a list at any depth, as JSON, Python, NumPy or PostgreSQL writes it."""
    if isinstance(cell, str) and re.match(_BRACKETED, cell):
        cell = _parsed(cell)
    if isinstance(cell, dict):  # as in {"id": 16, "name": "Animation"}
        named = [cell[key] for key in ("name", "title", "label") if key in cell]
        cell = named[:1] or list(cell.values())
    if isinstance(cell, list | tuple):
        for element in cell:
            is_list = not isinstance(element, str) or re.match(r"""\[['"]""", element)
            yield from _values(element) if is_list else [element.strip()]
    elif cell is not None:
        yield str(cell).encode(errors="replace").decode()


def _parsed(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(text, parse_float=str, parse_int=str)
    if re.search(r"\{\s*['\"]", text):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            if isinstance(objects := ast.literal_eval(text), list | dict):
                return objects
    if re.fullmatch(r"[\[\]\d\s.-]+", text):
        return re.findall(r"[\d.-]+", text)
    found = (groups for groups in _QUOTED.findall(text[1:-1] + " ") if groups[2] != "NULL")
    return [re.sub(r"""\\(['"\\])""", r"\1", "".join(groups)) for groups in found]
