"""Scores every item and keeps the best, a batch of users at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.errors import CodedALSError
from coded_als.internal.serving.model_data import ModelData

_BATCH_SCORES = 1 << 20  # few enough to stay in the processor's cache


@dataclass(frozen=True)
class Ranked:
    """The best items and their scores, with a row for each user and the best first.

    A row that ran out of items ends in scores of -inf.
    """

    items: Array
    scores: Array


class Ranker:
    """Finds users' n best items, leaving out the items whose rows are in `barred`."""

    def __init__(
        self, data: ModelData, n: int, barred: Array, *, include_seen: bool = False
    ) -> None:
        if n < 1:
            raise CodedALSError(f"n must be at least 1, not {n}")
        self._data, self._n, self._include_seen = data, n, include_seen
        self._barred = barred

    def known_users(self, rows: Array, *, by_popularity: bool = False) -> Iterator[Ranked]:
        """Yield the rankings for these rows of users, a batch at a time."""
        data = self._data
        step = max(16, _BATCH_SCORES // len(data.item_ids))
        for start in range(0, len(rows), step):
            batch = rows[start : start + step]
            seen = [data.history(row)[0] for row in batch.tolist()]
            if by_popularity:
                yield self.popular(seen)
            else:
                yield self.vectors(data.user_factors[batch], data.user_biases[batch], seen)

    def vectors(self, factors: Array, biases: Array, seen: list[Array]) -> Ranked:
        """Return the rankings for users with these factors, biases and seen items."""
        scores = factors @ self._data.item_factors.T
        if self._data.objective.predicts_ratings:
            scores += self._data.item_biases
        ranked = self._best(scores, seen)
        return Ranked(ranked.items, ranked.scores + biases[:, None])

    def popular(self, seen: list[Array]) -> Ranked:
        """Return the most-rated items for users who have seen these, with counts as scores."""
        return self._best(np.tile(self._data.item_counts.astype(float), (len(seen), 1)), seen)

    def _best(self, scores: Array, seen: list[Array]) -> Ranked:
        scores[:, self._barred] = -np.inf
        if not self._include_seen:
            for row, items in zip(scores, seen, strict=True):
                row[items] = -np.inf
        return top(scores, self._n)


def top(scores: Array, n: int) -> Ranked:
    """Return the columns and values of each row's n highest scores.

    The columns are dealt into groups first. The n best scores lie in the n groups with the best
    maxima, and a maximum is many times cheaper than a partition.
    """
    count, width = scores.shape
    size = math.isqrt(width // n) if n < width else 1
    if size > 1:
        groups = width // size
        maxima = scores[:, : size * groups].reshape(count, size, groups).max(axis=1)
        leaders = np.argpartition(maxima, -n)[:, -n:]
        members = (leaders[:, :, None] + groups * np.arange(size)).reshape(count, -1)
        left_over = np.broadcast_to(np.arange(size * groups, width), (count, width - size * groups))
        columns = np.hstack([members, left_over])
    else:
        columns = np.broadcast_to(np.arange(width), scores.shape)
    rows = np.arange(count)[:, None]
    if n < columns.shape[1]:
        columns = columns[rows, np.argpartition(scores[rows, columns], -n)[:, -n:]]
    columns = columns[rows, np.lexsort((columns, -scores[rows, columns]))]
    return Ranked(columns, scores[rows, columns])
