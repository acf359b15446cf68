"""Ranks items for users, and finds similar users or items."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError
from coded_als.kernels.top import Ranked, Rounding, check_page, top
from coded_als.recommenders.recommender import ModelData

_POOL = 200  # `variety` reorders this many best items, whatever the page, so that pages agree
_BATCH_SCORES = 1 << 20  # few enough to stay in the processor's cache
_MOST_BATCH_SCORES = 1 << 24  # bounds the memory of the larger batches that a high rank needs


class Ranker:
    """Finds users' n best items, leaving out the items whose rows are in `barred`."""

    def __init__(
        self,
        data: ModelData,
        n: int,
        barred: Array,
        *,
        include_seen: bool = False,
        offset: int = 0,
        variety: float = 0,
    ) -> None:
        check_page(n, offset)
        if not isinstance(variety, int | float | np.number) or not 0 <= variety <= 1:
            raise CodedALSError(f"variety must be from 0 to 1, not {variety!r}")
        self._data, self._n, self._include_seen = data, n, include_seen
        self._barred, self._offset, self._variety = barred, offset, variety

    def known_users(
        self, data: ModelData, rows: Array, *, by_popularity: bool = False
    ) -> Iterator[Ranked]:
        """Yield the rankings for these rows of `data`'s users, a batch at a time."""
        # Each batch reads all the items' factors, which must not take longer than scoring it.
        items, rank = data.item_factors.shape
        step = max(16, _BATCH_SCORES // items, min(rank // 2, _MOST_BATCH_SCORES // items))
        for start in range(0, len(rows), step):
            batch = rows[start : start + step]
            seen = [data.history(row)[0] for row in batch.tolist()]
            if by_popularity:
                yield self.popular(seen)
            else:
                yield self.vectors(data.user_factors[batch], data.user_biases[batch], seen)

    def one_user(self, data: ModelData, row: int) -> Ranked:
        """Return what `known_users` would for one row, without the cost of handling a batch."""
        own = slice(row, row + 1)
        return self.vectors(data.user_factors[own], data.user_biases[own], [data.history(row)[0]])

    def vectors(self, factors: Array, biases: Array, seen: list[Array]) -> Ranked:
        """Return the rankings for users with these factors, biases and seen items."""
        scores = factors @ self._data.item_factors.T
        if self._data.objective.predicts_ratings:
            scores += self._data.item_biases
        ranked = self._best(scores, seen, self._rounding(factors))
        return Ranked(ranked.items, ranked.scores + biases[:, None])

    def popular(self, seen: list[Array]) -> Ranked:
        """Return the most-rated items for users who have seen these, with counts as scores."""
        return self._best(np.tile(self._data.item_counts.astype(float), (len(seen), 1)), seen)

    def _rounding(self, factors: Array) -> Rounding:
        """Return these users' `Rounding`, so that a list is the same alone or in a batch."""
        data = self._data

        def exact(row: int, items: Array) -> Array:
            products = data.item_factors[items] * factors[row].astype(float)
            return np.asarray(products.sum(axis=1) + data.item_biases[items])

        # The errors of a sum's terms have random signs, so they grow with the root of their number.
        share = _epsilon(factors.dtype) * (4 + math.sqrt(factors.shape[1]))
        slack = np.sqrt(np.vecdot(factors, factors)) * (share * data.longest_item)
        return Rounding(slack + share * data.largest_bias if data.largest_bias else slack, exact)

    def _best(self, scores: Array, seen: list[Array], rounding: Rounding | None = None) -> Ranked:
        for number, items in enumerate(seen):
            row = scores[number]
            row[self._barred] = -np.inf
            if not self._include_seen:
                row[items] = -np.inf
        end = self._n + self._offset
        ranked = top(scores, max(end, _POOL) if self._variety else end, rounding)
        if self._variety:
            factors, lists = self._data.item_factors, zip(ranked.items, ranked.scores, strict=True)
            order = np.array([_varied(factors, *each, self._variety, end) for each in lists])
            ranked = Ranked(
                *(np.take_along_axis(a, order, 1) for a in (ranked.items, ranked.scores))
            )
        return ranked.after(self._offset) if self._offset else ranked


def _varied(factors: Array, items: Array, scores: Array, variety: float, count: int) -> Array:
    """Return the places of a ranked list's first items under maximal marginal relevance.

    Each pick has the best balance of its score, and of being unlike those picked before.
    """
    order, pool = np.arange(len(items)), int(np.isfinite(scores[:_POOL]).sum())
    if pool < 2:
        return order[:count]
    vectors, scores = factors[items[:pool]], scores[:pool]
    vectors = vectors / np.sqrt(np.vecdot(vectors, vectors)).clip(min=1e-30)[:, None]
    merits = (1 - variety) * (scores - scores[-1]) / ((scores[0] - scores[-1]) or 1)
    likeness = np.zeros(pool)
    for place in range(min(count, pool)):
        order[place] = pick = np.argmax(merits - variety * likeness)
        merits[pick], likeness = -np.inf, np.maximum(likeness, vectors @ vectors[pick])
    return order[:count]


@functools.cache
def _epsilon(dtype: np.dtype[Any]) -> float:
    return float(np.finfo(dtype).eps)


class Directions:
    """The factors of all users or of all items, searched by cosine."""

    def __init__(self, factors: Array) -> None:
        self._factors = factors

    def nearest(
        self,
        vector: Array,
        n: int,
        offset: int,
        barred: Array,
        is_doubtful: Callable[[Array], Array] | None = None,
    ) -> tuple[Array, list[float]]:
        """Return the rows and cosines of a vector's n nearest neighbours, after the first `offset`.

        A vector of zeros has no direction, so it neither has neighbours nor is one. Rows for which
        `is_doubtful` holds come after all others.
        """
        check_page(n, offset)
        lengths = self._lengths * float(np.sqrt(np.vecdot(vector, vector)))
        cosines = np.full(len(lengths), -np.inf)
        np.divide(self._factors @ vector, lengths, out=cosines, where=lengths > 0)
        cosines[barred] = -np.inf
        count = n + offset
        while True:
            ranked = top(cosines[None], count)
            rows = ranked.items[np.isfinite(ranked.scores)]
            doubts = is_doubtful(rows) if is_doubtful else np.zeros(len(rows), bool)
            if len(rows) < count or (~doubts).sum() >= n + offset:
                rows = rows[np.argsort(doubts, kind="stable")[offset : n + offset]]
                return rows, cosines[rows].clip(-1, 1).tolist()
            count *= 4

    @functools.cached_property
    def _lengths(self) -> Array:
        return np.asarray(np.sqrt(np.vecdot(self._factors, self._factors)), float)
