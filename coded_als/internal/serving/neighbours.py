"""Finds similar users or items, by the cosine of their factors."""

from functools import cached_property

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.errors import CodedALSError
from coded_als.internal.schema.serving import Neighbours
from coded_als.internal.serving.top import top


class Directions:
    """The factors of all users or of all items, searched by cosine."""

    def __init__(self, factors: Array, ids: Array) -> None:
        self._factors, self._ids = factors, ids

    def nearest(self, row: int, n: int) -> Neighbours:
        """Return the n nearest neighbours of a row.

        A vector of zeros has no direction, so it neither has neighbours nor is one.
        """
        if n < 1:
            raise CodedALSError(f"n must be at least 1, not {n}")
        lengths = self._lengths * self._lengths[row]
        cosines = np.full(len(lengths), -np.inf)
        np.divide(self._factors @ self._factors[row], lengths, out=cosines, where=lengths > 0)
        cosines[row] = -np.inf
        ranked = top(cosines[None], n)
        found = np.isfinite(ranked.scores)
        scores = ranked.scores[found].clip(-1, 1)
        return Neighbours(ids=self._ids[ranked.items[found]].tolist(), scores=scores.tolist())

    @cached_property
    def _lengths(self) -> Array:
        return np.asarray(np.linalg.norm(self._factors, axis=1), float)
