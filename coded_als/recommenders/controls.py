"""A shop's ways to steer a list by the item table: `boost` and `at_most`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError
from coded_als.catalog.table import Catalog
from coded_als.kernels.top import Rounding
from coded_als.recommenders.filters import Where
from coded_als.recommenders.recommender import Scores
from coded_als.schema.recommendations import MOST_BOOST

_EXAMPLE = "[{'where': {'brand': 'Acme'}, 'by': 2}]"


class Boost:
    """Each item's factor: the product of those of the rules that it meets."""

    def __init__(self, rules: Any, matching: Callable[[Where], Array]) -> None:
        factors: Any = 1.0
        for given in rules if isinstance(rules, Iterable) else [None]:
            rule = dict(given) if isinstance(given, Mapping | BaseModel) else {}
            if rule.keys() != {"where", "by"}:
                raise CodedALSError(f"boost is a list of rules, as in {_EXAMPLE}")
            by = rule["by"]
            if (
                not isinstance(by, int | float | np.number)
                or not 1 / MOST_BOOST <= by <= MOST_BOOST
            ):
                raise CodedALSError(
                    f"a boost's `by` must be from {1 / MOST_BOOST:f} to {MOST_BOOST:,}, not {by!r}"
                )
            factors = factors * np.where(matching(rule["where"]), by, 1)
        self._factors = np.clip(factors, 1 / MOST_BOOST, MOST_BOOST).astype(np.float32)
        self._inverses, self._logarithms = 1 / self._factors, np.log(self._factors)
        self._most = float(max(1, self._factors.max(), self._inverses.max()))

    def applied(self, given: Scores) -> Scores:
        """Return the scores with those above 0 multiplied, and those below divided."""
        values, offsets, rounding, are_logarithms = given
        if are_logarithms:
            values += self._logarithms
            return given
        shift = offsets if offsets is not None and offsets.any() else None
        if shift is not None:
            values = values + shift[:, None]

        def exact(row: int, items: Array) -> Array:
            assert rounding
            scores = rounding.exact(row, items) + (0 if shift is None else shift[row])
            return self._scaled(scores, items)

        boosted = rounding and Rounding(2 * self._most * rounding.slack, exact)
        return Scores(self._scaled(values, slice(None)), None, boosted)

    def _scaled(self, scores: Array, items: Array | slice) -> Array:
        # `np.where` would branch on every score's sign, which takes several times as long.
        below = np.minimum(scores, 0)
        below *= self._inverses[items]
        np.maximum(scores, 0, out=scores)
        scores *= self._factors[items]
        scores += below
        return scores


class Caps:
    """How many items of a list may share one value, in each of some columns."""

    def __init__(self, at_most: Any, catalog: Catalog) -> None:
        counts = at_most.values() if isinstance(at_most, Mapping) else [None]
        if not all(isinstance(count, int | np.integer) and count >= 1 for count in counts):
            raise CodedALSError("at_most gives columns a count from 1 up, as in {'brand': 2}")
        self._catalog = catalog
        self._most = {catalog.column(name, "at_most"): most for name, most in at_most.items()}
        self._values: dict[int, list[tuple[int, Any]]] = {}  # of the items that lists have had

    def admitted(self, items: list[int], counts: dict[Any, int], wanted: int) -> list[int]:
        """Return the places of the first items that fit, and count their values in `counts`."""
        places: list[int] = []
        for place, item in enumerate(items):
            if len(places) == wanted:
                break
            values = self._values.get(item) or self._values_of(item)
            for value in values:
                if counts.get(value, 0) >= self._most[value[0]]:
                    break
            else:
                places.append(place)
                for value in values:
                    counts[value] = counts.get(value, 0) + 1
        return places

    def full(self, counts: Mapping[Any, int]) -> Array:
        """Return which items have a value that is used up."""
        is_full = np.zeros(len(self._catalog.cells), bool)
        for column, most in self._most.items():
            used_up = [value for (own, value), n in counts.items() if own == column and n >= most]
            is_full |= self._catalog.having(column, used_up)
        return is_full

    def _values_of(self, item: int) -> list[tuple[int, Any]]:
        values = [(n, value) for n in self._most for value in self._catalog.values_of(item, n)]
        if len(self._values) < 10_000:
            self._values[item] = values
        return values
