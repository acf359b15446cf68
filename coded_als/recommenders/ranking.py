"""Ranks items for users, and finds similar users or items."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError
from coded_als.kernels.top import Ranked, Rounding, check_page, top
from coded_als.recommenders.controls import Boost, Caps
from coded_als.recommenders.filters import DEFAULTS, Filters
from coded_als.recommenders.recommender import Recommender, Scores

_POOL = 200  # `variety` reorders this many best items, whatever the page, so that pages agree
_BATCH_SCORES = 1 << 20  # few enough to stay in the processor's cache
_MOST_BATCH_SCORES = 1 << 24  # bounds the memory of the larger batches that a high rank needs


class Ranker:
    """Finds users' n best items, leaving out the items whose rows are in `barred`."""

    def __init__(
        self,
        model: Recommender,
        n: int,
        barred: Array,
        filters: Filters = DEFAULTS,
        controls: tuple[Boost | None, Caps | None] = (None, None),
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
        self._boost, self._caps = controls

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
        scores, offsets, rounding, _ = self._boost.applied(given) if self._boost else given
        for number, items in enumerate(seen):
            row = scores[number]
            row[self._barred] = -np.inf
            if not self._include_seen:
                row[items] = -np.inf
        end = self._n + self._offset
        if not self._caps:
            ranked = self._ordered(scores, end, rounding)
        else:
            # Twice as many are most often enough. `variety` must have had its whole say.
            ranked = self._ordered(scores, max(2 * end, _POOL * bool(self._variety)), rounding)
            ranked = _capped(self._caps, ranked, scores, end, rounding)
        if offsets is not None:
            ranked = Ranked(ranked.items, ranked.scores + offsets[:, None])
        return ranked.after(self._offset) if self._offset else ranked

    def _ordered(self, scores: Array, count: int, rounding: Rounding | None) -> Ranked:
        ranked = top(scores, max(count, _POOL) if self._variety else count, rounding)
        if not self._variety:
            return ranked
        vectors, lists = self._model.item_vectors, zip(ranked.items, ranked.scores, strict=True)
        order = np.array([_varied(vectors, *each, self._variety, count) for each in lists])
        return Ranked(*(np.take_along_axis(a, order, 1) for a in (ranked.items, ranked.scores)))


def _capped(caps: Caps, first: Ranked, scores: Array, n: int, rounding: Rounding | None) -> Ranked:
    """Return each row's n best items under the caps. `first` has its very best, without them."""
    n = min(n, scores.shape[1])
    found = Ranked(np.zeros((len(scores), n), int), np.full((len(scores), n), -np.inf))
    for row in range(len(scores)):
        items, own, counts, end = first.items[row], first.scores[row], dict[object, int](), 0
        while True:
            places = caps.admitted(items.tolist(), counts, n - end)
            span = row, slice(end, end := end + len(places))
            found.items[span], found.scores[span] = items.take(places), own.take(places)
            if end == n or own[-1] == -np.inf:
                break
            # With those out of the way, the next best item is sure to fit.
            scores[row, items] = scores[row, caps.full(counts)] = -np.inf
            more = top(scores[row, None], 2 * n, rounding and rounding.of_row(row))
            items, own = more.items[0], more.scores[0]
    return found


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
