"""A table of the items' titles and attributes, and the filters and searches on it."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError
from coded_als.base.texts import common_rows
from coded_als.catalog.conditions import ValueIndex, keys_of, reindexed, tests_of
from coded_als.catalog.words import ARTICLES, name_of, words_of

_PREFIX, _STORED = "catalog_", ("columns", "has_titles", "cells", "text", "starts")


@dataclass(frozen=True)
class Catalog:
    """Cells of text with a row for each item. Each distinct text is stored once, in UTF-8."""

    columns: Array  # their names
    has_titles: Array  # one boolean: whether the first column holds titles
    cells: Array  # items × columns: the number of a text, or -1 for an empty cell
    text: Array  # all the texts' bytes, end to end
    starts: Array  # where each text begins, and at last their length
    # Texts that came later, numbered on from the others. Joining them would copy all of `text`.
    # One that no cell has any more is emptied, and its number is used again.
    added: tuple[str, ...] = ()
    _indexes: dict[int, ValueIndex] = field(default_factory=dict, init=False)

    def as_arrays(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in _STORED}
        if added := [text.encode() for text in self.added]:
            arrays["text"] = np.append(self.text, np.frombuffer(b"".join(added), np.uint8))
            ends = self.starts[-1] + np.cumsum([len(text) for text in added])
            arrays["starts"] = np.append(self.starts, ends)
        return {_PREFIX + name: array for name, array in arrays.items()}

    @classmethod
    def empty(cls, items: int) -> Self:
        cells, text = np.zeros((items, 0), np.int32), np.zeros(0, np.uint8)
        return cls(np.array([], str), np.array(False), cells, text, np.zeros(1, np.int64))

    @classmethod
    def among(cls, arrays: Mapping[str, Array]) -> Self | None:
        """Return the catalog that `as_arrays` added to these arrays, if it did."""
        own: dict[str, Any] = {n: arrays[_PREFIX + n] for n in _STORED if _PREFIX + n in arrays}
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

    def texts(self, name: str, rows: Array) -> list[str | None]:
        """Return these rows' cells in a column."""
        return [self._text(number) for number in self.cells[rows, self.column(name)].tolist()]

    def with_rows(self, rows: Array) -> Self:
        """Return a table of these rows, which must be all of the present ones. -1 adds a row."""
        cells = np.pad(self.cells, ((0, 1), (0, 0)), constant_values=-1)[rows]
        changed = replace(self, cells=cells)
        vars(changed)["_indexes"] = dict(self._indexes)
        return changed

    def with_cells(self, changes: Iterable[tuple[int, str, str | None]]) -> "Catalog":
        """Return a table in which each (row, column, text) is set. A row of -1 only adds a column.

        A new column `title` holds the titles, if there are none so far.
        """
        changes, table = list(changes), self
        names = dict.fromkeys(name for _, name, _ in changes)
        for name in names:
            table = table if table.find(name) is not None else _with_column(table, name)
        if table is not self:
            return table.with_cells(changes)
        columns = {name: self.column(name) for name in names}  # one can be spelt in several ways
        given: dict[int, dict[int, str | None]] = {}
        for row, name, text in changes:
            given.setdefault(columns[name], {})[row] = text or None
        edits = {n: own for n, texts in given.items() if (own := self._differing(n, texts))}
        return self._edited(edits) if edits else self

    def find(self, name: str) -> int | None:
        """Return the position of the column that a name means."""
        names, wanted = self.columns.tolist(), str(name).casefold()
        folded = [each.casefold() for each in names]
        if wanted not in folded:  # a type may follow the name, as in genre:token_seq
            folded = [each.split(":")[0] for each in folded]
        inner = [each.rpartition(".")[2] for each in folded]  # an object's key, as in labels.brand
        if wanted not in folded and inner.count(wanted) == 1:
            folded = inner
        if name in names:
            return int(names.index(name))
        return folded.index(wanted) if wanted in folded else None

    def matching(self, where: Mapping[str, Any]) -> Array:
        """Return which items meet the condition on each of these columns."""
        is_wanted = np.ones(len(self.cells), bool)
        for name, condition in where.items():
            column = self.column(name)
            for texts, must_hold in tests_of(name, condition, self._index(column)):
                is_wanted &= self._among(column, texts) == must_hold
        return is_wanted

    def values_of(self, row: int, column: int) -> set[Any]:
        """Return a cell's values, in the form in which they are compared."""
        text = self._text(self.cells[row, column])
        return keys_of(text) if text else set()

    def having(self, column: int, values: Iterable[Any]) -> Array:
        """Return which items have one of these `values_of` in a column."""
        index = self._index(column)
        return self._among(column, [number for value in values for number in index[value]])

    def search(self, query: str) -> list[list[int]]:
        """Return three lists of rows: exact titles, those equal by `name_of`, and word matches."""
        words, exact, near, partial = words_of(query), [], list[int](), list[int]()
        longest = max(words, key=len, default="")
        for row, (title, own) in enumerate(self._titles_and_words):
            if title == query.strip().casefold() and title:
                exact.append(row)
            elif longest and longest in own and all(word in own for word in words):
                is_near = name_of(title) == [word for word in words if word not in ARTICLES]
                (near if is_near else partial).append(row)
        return [exact, near, partial]

    def _among(self, column: int, texts: list[int]) -> Array:
        holds = np.zeros(len(self.starts) + len(self.added), bool)
        holds[texts] = True  # an empty cell, -1, reads the spare last place, which is False
        return np.asarray(holds[self.cells[:, column]])

    def _differing(self, column: int, texts: dict[int, str | None]) -> dict[int, str | None]:
        """Return those of a column's new texts, by row, that it does not have already."""
        texts.pop(-1, None)
        pairs = zip(texts.items(), self.cells[list(texts), column].tolist(), strict=True)
        return {row: text for (row, text), number in pairs if text != self._text(number)}

    def _edited(self, edits: Mapping[int, Mapping[int, str | None]]) -> Self:
        """Return the table with these texts, which are given by column and row."""
        cells, first, added = self.cells.copy(), len(self.starts) - 1, list(self.added)
        was_used = _uses(cells, first + len(added))[first:]
        numbers = dict(itertools.compress(zip(added, itertools.count(first)), was_used.tolist()))
        free = itertools.chain(np.flatnonzero(~was_used).tolist(), itertools.count(len(added)))
        for column, texts in edits.items():
            for text in texts.values():
                if text and text not in numbers:
                    place = next(free)
                    numbers[text], added[place : place + 1] = first + place, [text]
            cells[list(texts), column] = [numbers[text] if text else -1 for text in texts.values()]
        count, indexes = first + len(added), dict(self._indexes)
        for column in (
            edits.keys() & indexes.keys()
        ):  # correcting an index is quicker than a new one
            had, has = (_uses(each[:, column], count) for each in (self.cells, cells))
            lost = {n: self._text(n) or "" for n in np.flatnonzero(had & ~has).tolist()}
            gained = {n: added[n - first] for n in np.flatnonzero(has & ~had).tolist()}
            indexes[column] = reindexed(indexes[column], lost, gained)
        is_used = _uses(cells, count)[first : first + len(was_used)]
        for place in np.flatnonzero(was_used & ~is_used).tolist():
            added[place] = ""
        changed = replace(self, cells=cells, added=tuple(added))
        vars(changed)["_indexes"] = indexes
        if "_titles_and_words" in vars(self) and 0 not in edits:
            vars(changed)["_titles_and_words"] = self._titles_and_words
        return changed

    @cached_property
    def _titles_and_words(self) -> list[tuple[str, str]]:
        titles = (title or "" for title in self.titles(np.arange(len(self.cells))) or [])
        return [(title.casefold(), " ".join(words_of(title))) for title in titles]

    def column(self, name: str, asker: str = "where") -> int:
        """Return what `find` does, or refuse the name."""
        if (column := self.find(name)) is None:
            listed = ", ".join(map(repr, self.columns[:30].tolist()))
            raise CodedALSError(
                f"{asker} names {name!r:.60}, and the item table's columns are {listed}"
            )
        return column

    def _index(self, column: int) -> ValueIndex:
        if column not in self._indexes:
            numbers = np.unique(self.cells[:, column]).tolist()
            texts = {number: text for number in numbers if (text := self._text(number))}
            self._indexes[column] = reindexed({}, {}, texts)
        return self._indexes[column]

    def _text(self, number: int) -> str | None:
        if number < 0:
            return None
        if number >= len(self.starts) - 1:
            return self.added[number - len(self.starts) + 1]
        return (
            self.text[self.starts[number] : self.starts[number + 1]]
            .tobytes()
            .decode(errors="replace")
        )


def _uses(cells: Array, count: int) -> Array:
    """Return which of so many texts these cells have."""
    is_used = np.zeros(count + 1, bool)
    is_used[cells] = True  # an empty cell, -1, marks the spare last place
    return is_used[:-1]


def _with_column(table: Catalog, name: str) -> Catalog:
    is_title = name.casefold() == "title" and not table.has_titles
    names, place = table.columns.tolist(), 0 if is_title else len(table.columns)
    return replace(
        table,
        columns=np.array([*names[:place], name, *names[place:]], str),
        has_titles=np.array(is_title or table.has_titles),
        cells=np.insert(table.cells, place, -1, axis=1),
    )
