"""Ranks items for users, and finds similar users or items."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError
from coded_als.kernels.top import Ranked, check_page, top
from coded_als.recommenders.filters import DEFAULTS, Filters
from coded_als.recommenders.recommender import Recommender, Scores

_POOL = 200  # `variety` reorders this many best items, whatever the page, so that pages agree
_BATCH_SCORES = 1 << 20  # few enough to stay in the processor's cache
_MOST_BATCH_SCORES = 1 << 24  # bounds the memory of the larger batches that a high rank needs


class Ranker:
    """Finds users' n best items, leaving out the items whose rows are in `barred`."""

    def __init__(
        self, model: Recommender, n: int, barred: Array, filters: Filters = DEFAULTS
    ) -> None:
        include_seen, offset, variety = (
            filters["include_seen"],
            filters["offset"],
            filters["variety"],
        )
        check_page(n, offset)
        if not isinstance(variety, int | float | np.number) or not 0 <= variety <= 1:
            raise CodedALSError(f"variety must be from 0 to 1, not {variety!r}")
        self._model, self._n, self._include_seen = model, n, include_seen
        self._barred, self._offset, self._variety = barred, offset, variety

    def users(self, model: Recommender, rows: Array) -> Iterator[Ranked]:
        """Yield the rankings for these rows of a model's users, a batch at a time.

        `model` has the ranker's items, and may have other users.
        """
        # Each batch reads all the items' vectors, which must not take longer than scoring it.
        items, rank = model.item_vectors.shape
        step = max(16, _BATCH_SCORES // items, min(rank // 2, _MOST_BATCH_SCORES // items))
        for start in range(0, len(rows), step):
            yield self.batch(model, rows[start : start + step])

    def batch(self, model: Recommender, rows: Array) -> Ranked:
        """Return the rankings for a few rows of a model's users."""
        seen = [model.history_items[model.entries(row)] for row in rows.tolist()]
        return self.best(model.score(rows, self._barred, self._include_seen), seen)

    def popular(self, seen: list[Array]) -> Ranked:
        """Return the most-rated items for users who have seen these, with counts as scores."""
        return self.best(
            Scores(np.tile(self._model.popularity.astype(float), (len(seen), 1))), seen
        )

    def best(self, given: Scores, seen: list[Array]) -> Ranked:
        """Return the rankings for users who have these scores, and have seen these items."""
        scores, offsets, rounding = given
        for number, items in enumerate(seen):
            row = scores[number]
            row[self._barred] = -np.inf
            if not self._include_seen:
                row[items] = -np.inf
        end = self._n + self._offset
        ranked = top(scores, max(end, _POOL) if self._variety else end, rounding)
        if self._variety:
            vectors, lists = self._model.item_vectors, zip(ranked.items, ranked.scores, strict=True)
            order = np.array([_varied(vectors, *each, self._variety, end) for each in lists])
            ranked = Ranked(
                *(np.take_along_axis(a, order, 1) for a in (ranked.items, ranked.scores))
            )
        if offsets is not None:
            ranked = Ranked(ranked.items, ranked.scores + offsets[:, None])
        return ranked.after(self._offset) if self._offset else ranked


def _varied(vectors: Array, items: Array, scores: Array, variety: float, count: int) -> Array:
    """Return the places of a ranked list's first items under maximal marginal relevance.

    Each pick has the best balance of its score, and of being unlike those picked before.
    """
    order, pool = np.arange(len(items)), int(np.isfinite(scores[:_POOL]).sum())
    if pool < 2:
        return order[:count]
    vectors, scores = vectors[items[:pool]], scores[:pool]
    vectors = vectors / np.sqrt(np.vecdot(vectors, vectors)).clip(min=1e-30)[:, None]
    merits = (1 - variety) * (scores - scores[-1]) / ((scores[0] - scores[-1]) or 1)
    likeness = np.zeros(pool)
    for place in range(min(count, pool)):
        order[place] = pick = np.argmax(merits - variety * likeness)
        merits[pick], likeness = -np.inf, np.maximum(likeness, vectors @ vectors[pick])
    return order[:count]


class Directions:
    """The vectors of all users or of all items, searched by cosine."""

    def __init__(self, vectors: Array) -> None:
        self._vectors = vectors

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
        if not len(vector):
            raise CodedALSError("this kind of model has no vectors to find similar ones by")
        lengths = self._lengths * float(np.sqrt(np.vecdot(vector, vector)))
        cosines = np.full(len(lengths), -np.inf)
        np.divide(self._vectors @ vector, lengths, out=cosines, where=lengths > 0)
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
        return np.asarray(np.sqrt(np.vecdot(self._vectors, self._vectors)), float)
