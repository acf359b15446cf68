"""A table of the items' titles and attributes, and the filters and searches on it."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, Self

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError
from coded_als.base.texts import common_rows
from coded_als.serving.ids import as_id

SEPARATOR = "|"  # between the values of one cell
MARKS = ";>,/\n、，•"  # may part values in a file, where the reader puts SEPARATOR in their place
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*|,\d\d?)?|\.\d+)(e[-+]\d{1,3})?", re.ASCII)
_PREFIX = "catalog_"
_ARTICLES = {"the", "a", "an", "le", "la", "les", "l", "el", "il", "der", "die", "das"}
_Key = str | Decimal


@dataclass(frozen=True)
class Catalog:
    """Cells of text with a row for each item. Each distinct text is stored once, in UTF-8."""

    columns: Array  # their names
    has_titles: Array  # one boolean: whether the first column holds titles
    cells: Array  # items × columns: the number of a text, or -1 for an empty cell
    text: Array  # all the texts' bytes, end to end
    starts: Array  # where each text begins, and at last their length
    _indexes: dict[int, dict[_Key, list[int]]] = field(default_factory=dict, init=False)

    def as_arrays(self) -> dict[str, Array]:
        names = "columns", "has_titles", "cells", "text", "starts"
        return {_PREFIX + name: getattr(self, name) for name in names}

    @classmethod
    def among(cls, arrays: Mapping[str, Array]) -> Self | None:
        """Return the catalog that `as_arrays` added to these arrays, if it did."""
        own = {n.removeprefix(_PREFIX): arrays[n] for n in arrays if n.startswith(_PREFIX)}
        return cls(**own) if own else None

    def fits(self, items: int) -> bool:
        """Return whether the arrays agree with each other, and with this number of items."""
        is_shaped = self.cells.shape == (items, len(self.columns))
        return bool(is_shaped and self.cells.max(initial=-1) < len(self.starts) - 1)

    def for_items(self, own_ids: Array, ids: Array) -> Self:
        """Return the rows of these ids, in their order. `own_ids` are those of the present rows."""
        rows, places = common_rows(own_ids, ids)
        cells = np.full((len(ids), len(self.columns)), -1, np.int32)
        cells[places] = self.cells[rows]
        return replace(self, cells=cells)

    def titles(self, rows: Array | Sequence[int]) -> list[str | None] | None:
        if not self.has_titles:
            return None
        return [self._text(number) for number in self.cells[rows, 0].tolist()]

    def matching(self, where: Mapping[str, Any]) -> Array:
        """Return which items have, in each of these columns, one of the values given for it."""
        is_wanted = np.ones(len(self.cells), bool)
        for name, given in where.items():
            column = self._column(name)
            index, accepted = self._index(column), np.zeros(len(self.starts), bool)
            is_one = isinstance(given, str) or not isinstance(given, Iterable)
            for value in [given] if is_one else given:
                accepted[_holding(index, as_id(value).casefold())] = True
            is_wanted &= accepted[self.cells[:, column]]  # an empty cell meets the spare last place
        return is_wanted

    def search(self, query: str) -> list[list[int]]:
        """Return the rows whose title is this; then is this but for a year; then has its words."""
        words, exact, near, partial = words_of(query), [], list[int](), list[int]()
        longest = max(words, key=len, default="")
        for row, (title, own) in enumerate(self._titles_and_words):
            if title == query.strip().casefold() and title:
                exact.append(row)
            elif longest and longest in own and all(word in own for word in words):
                is_near = name_of(title) == [word for word in words if word not in _ARTICLES]
                (near if is_near else partial).append(row)
        return [exact, near, partial]

    @cached_property
    def _titles_and_words(self) -> list[tuple[str, str]]:
        titles = (title or "" for title in self.titles(np.arange(len(self.cells))) or [])
        return [(title.casefold(), " ".join(words_of(title))) for title in titles]

    def _column(self, name: str) -> int:
        names = self.columns.tolist()
        folded = [each.casefold() for each in names]
        if str(name).casefold() not in folded:  # a type may follow the name, as in genre:token_seq
            folded = [each.split(":")[0] for each in folded]
        if name not in names and str(name).casefold() not in folded:
            listed = ", ".join(map(repr, names[:30]))
            raise CodedALSError(
                f"where names {name!r:.60}, and the item table's columns are {listed}"
            )
        return int(names.index(name)) if name in names else folded.index(name.casefold())

    def _index(self, column: int) -> dict[_Key, list[int]]:
        """Return, for each value, the numbers of a column's texts that hold it."""
        if column not in self._indexes:
            index: dict[_Key, list[int]] = {}
            for number in np.unique(self.cells[:, column]).tolist():
                if text := (self._text(number) or "").casefold():
                    for value in set(map(_key, [text, *text.split(SEPARATOR)])):
                        index.setdefault(value, []).append(number)
            self._indexes[column] = index
        return self._indexes[column]

    def _text(self, number: int) -> str | None:
        if number < 0:
            return None
        return (
            self.text[self.starts[number] : self.starts[number + 1]]
            .tobytes()
            .decode(errors="replace")
        )


def _key(text: str) -> _Key:
    """Return what a value is compared by. One with leading zeros is a code, and no number."""
    text = unicodedata.normalize("NFKC", text).strip()
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text


def _holding(index: Mapping[_Key, list[int]], wanted: str) -> list[int]:
    """Return the texts that hold a value, or else all of its parts, as "Comedy, Drama" has."""
    if isinstance(key := _key(wanted), Decimal) or key in index:
        return index.get(key, [])
    parts = (set(index.get(_key(part), [])) for part in re.split(f"[{MARKS}]", wanted))
    return list(set.intersection(*parts))


def words_of(text: str) -> list[str]:
    """Return a text's words in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return re.findall(r"\w+", re.sub("[\u0300-\u036f']", "", letters))


def name_of(title: str) -> list[str]:
    """Return a title's words without its brackets, and without articles, which catalogs move."""
    return [word for word in words_of(re.sub(r"\(.*\)", "", title)) if word not in _ARTICLES]
