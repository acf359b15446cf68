"""Gives an item a vector from its cells in the item table: a linear map of their terms."""

import bisect
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coded_als.base.arrays import Array
from coded_als.catalog.conditions import SEPARATOR, number_of
from coded_als.catalog.table import Catalog
from coded_als.catalog.words import words_of

_LONGEST_TERM = 80


def terms_of(text: str | None, edges: list[float]) -> set[str]:
    """Return a cell's values and their words; or, in a column of numbers, its range.

    A number is in a narrow range and in two wide ones, so that near numbers share terms. Range 5
    gives the terms "#5", "#1:" (ranges 4 to 7) and "#:1" (ranges 2 to 5).
    """
    if text and edges and (number := number_of(text)) is not None:
        place = bisect.bisect_left(edges, number)
        return {f"#{place}", f"#{place // 4}:", f"#:{(place + 2) // 4}"}
    values = [part.strip().casefold() for part in (text or "").split(SEPARATOR)]
    words = [word for value in values for word in words_of(value)]
    return {term for term in values + words if 0 < len(term) <= _LONGEST_TERM}


@dataclass(frozen=True)
class Attributes:
    """The terms that a model knows, and what each adds to an item's factors, inputs and bias."""

    # For each column, by its name: the `edges` of any ranges, and its `terms`. As JSON.
    columns: Array
    # A row for each term of each column, and a last that every item gets. An item's rows add up to
    # its factors, any inputs, and its bias.
    weights: Array

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    def terms(self, table: Catalog, rows: Array) -> Iterator[list[int]]:
        """Yield, for each of these items, the rows of `weights` that belong to its terms."""
        columns = self._columns.values()
        for texts in zip(*(table.texts(name, rows) for name in self._columns), strict=True):
            yield sorted(
                numbers[term]
                for text, (edges, numbers) in zip(texts, columns, strict=True)
                for term in terms_of(text, edges)
                if term in numbers
            )

    def predict(self, table: Catalog, rows: Array) -> Array:
        """Return the factors, inputs and bias of these items; zeros if all its cells are empty."""
        found = np.zeros((len(rows), self.weights.shape[1]), self.weights.dtype)
        columns = np.array([table.find(name) for name in self._columns])
        filled = np.flatnonzero((table.cells[rows][:, columns] >= 0).any(axis=1))
        for place, terms in zip(filled, self.terms(table, rows[filled]), strict=True):
            found[place] = self.weights[[*terms, -1]].sum(axis=0)
        return found

    @cached_property
    def _columns(self) -> dict[str, tuple[list[float], dict[str, int]]]:
        stored: dict[str, Any] = json.loads(self.columns.tobytes())
        numbers = itertools.count()
        return {
            name: (own["edges"], {term: next(numbers) for term in own["terms"]})
            for name, own in stored.items()
        }
