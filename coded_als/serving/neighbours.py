"""Finds similar users or items, by the cosine of their factors."""

from functools import cached_property

import numpy as np

from coded_als.base.arrays import Array
from coded_als.serving.top import check_page, top


class Directions:
    """The factors of all users or of all items, searched by cosine."""

    def __init__(self, factors: Array) -> None:
        self._factors = factors

    def nearest(
        self, row: int, n: int, offset: int, barred: Array | list[int]
    ) -> tuple[Array, list[float]]:
        """Return the rows and cosines of a row's n nearest neighbours, after the first `offset`.

        A vector of zeros has no direction, so it neither has neighbours nor is one.
        """
        check_page(n, offset)
        lengths = self._lengths * self._lengths[row]
        cosines = np.full(len(lengths), -np.inf)
        np.divide(self._factors @ self._factors[row], lengths, out=cosines, where=lengths > 0)
        cosines[row] = cosines[barred] = -np.inf
        ranked = top(cosines[None], n + offset).after(offset)
        found = np.isfinite(ranked.scores)
        scores = ranked.scores[found].clip(-1, 1)
        return ranked.items[found], scores.tolist()

    @cached_property
    def _lengths(self) -> Array:
        return np.asarray(np.sqrt(np.vecdot(self._factors, self._factors)), float)
