"""A table of the items' titles and attributes, and the filters and searches on it."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError
from coded_als.serving.ids import as_id

SEPARATOR = "|"  # between the values of one cell
_PREFIX = "catalog_"


@dataclass(frozen=True)
class Catalog:
    """Cells of text with a row for each item. Each distinct text is stored once, in UTF-8."""

    columns: Array  # their names
    has_titles: Array  # one boolean: whether the first column holds titles
    cells: Array  # items × columns: the number of a text, or -1 for an empty cell
    text: Array  # all the texts' bytes, end to end
    starts: Array  # where each text begins, and at last their length
    _indexes: dict[int, dict[str, list[int]]] = field(default_factory=dict, init=False)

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
        _, rows, places = np.intersect1d(own_ids, ids, assume_unique=True, return_indices=True)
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
                accepted[index.get(as_id(value).strip().casefold(), [])] = True
            is_wanted &= accepted[self.cells[:, column]]  # an empty cell meets the spare last place
        return is_wanted

    def search(self, query: str) -> list[list[int]]:
        """Return the rows whose title is this; then is this but for a year; then has its words."""
        words, exact, near, partial = _words(query), [], list[int](), list[int]()
        longest = max(words, key=len, default="")
        for row, (title, own) in enumerate(self._titles_and_words):
            if title == query.strip().casefold() and title:
                exact.append(row)
            elif longest and longest in own and all(word in own for word in words):
                is_near = sorted(_words(re.sub(r"\(.*\)", "", title))) == sorted(words)
                (near if is_near else partial).append(row)
        return [exact, near, partial]

    @cached_property
    def _titles_and_words(self) -> list[tuple[str, str]]:
        titles = (title or "" for title in self.titles(np.arange(len(self.cells))) or [])
        return [(title.casefold(), " ".join(_words(title))) for title in titles]

    def _column(self, name: str) -> int:
        names = self.columns.tolist()
        folded = [each.casefold() for each in names]
        if name not in names and str(name).casefold() not in folded:
            listed = ", ".join(map(repr, names[:30]))
            raise CodedALSError(
                f"where names {name!r:.60}, and the item table's columns are {listed}"
            )
        return int(names.index(name)) if name in names else folded.index(name.casefold())

    def _index(self, column: int) -> dict[str, list[int]]:
        """Return, for each value, the numbers of a column's texts that hold it."""
        if column not in self._indexes:
            index: dict[str, list[int]] = {}
            for number in np.unique(self.cells[:, column]).tolist():
                if text := (self._text(number) or "").casefold():
                    for value in {text, *map(str.strip, text.split(SEPARATOR))}:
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


def _words(text: str) -> list[str]:
    """Return a text's words in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return re.findall(r"\w+", re.sub("[\u0300-\u036f']", "", letters))
