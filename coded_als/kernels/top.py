"""Finds each row's n highest scores, in one order whatever n is.

Equal scores go by their column. Scores that differ only by rounding can be computed again exactly,
since BLAS rounds a batch differently from a single row.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError

_SHORT_ROW = 30_000  # up to about here, one partition is faster than dealing into groups first


@dataclass(frozen=True)
class Ranked:
    """The best items and their scores, with a row for each user and the best first.

    A row that ran out of items ends in scores of -inf.
    """

    items: Array
    scores: Array

    def after(self, offset: int) -> "Ranked":
        """Return the ranking without its first `offset` places."""
        return Ranked(self.items[:, offset:], self.scores[:, offset:])


@dataclass(frozen=True)
class Rounding:
    """Lets `top` order the scores that differ only by rounding, by computing them again."""

    slack: Array  # for each row: scores that are this close may be in the wrong order
    exact: Callable[[int, Array], Array]  # returns a row's precise scores in these columns

    def of_row(self, row: int) -> "Rounding":
        return Rounding(self.slack[row : row + 1], lambda _, columns: self.exact(row, columns))


def check_page(n: int, offset: int) -> None:
    if n < 1:
        raise CodedALSError(f"n must be at least 1, not {n}")
    if offset < 0:
        raise CodedALSError(f"offset must be at least 0, not {offset}")


def top(scores: Array, n: int, rounding: Rounding | None = None) -> Ranked:
    """Return the columns and values of each row's n highest scores."""
    if len(scores) == 1 and (clear := _top_of_one(scores, n, rounding.slack[0] if rounding else 0)):
        return clear
    rows = np.arange(len(scores))[:, None]
    columns = _leaders(scores, n + 1)  # one extra, to see whether the last place is a near tie
    columns = columns[rows, np.argsort(-scores[rows, columns])]
    best = scores[rows, columns]
    slack = rounding.slack if rounding else np.zeros(len(scores))
    with np.errstate(invalid="ignore"):  # two scores of -inf are no tie
        is_close = (best[:, :-1] - best[:, 1:] <= slack[:, None]).any(axis=1)
    columns, best = columns[:, :n], best[:, :n]
    for row in np.flatnonzero(is_close).tolist():
        count = int(np.isfinite(best[row]).sum())
        rivals = np.flatnonzero(scores[row] >= best[row, count - 1] - slack[row])
        exact = rounding.exact(row, rivals) if rounding and slack[row] else scores[row, rivals]
        order = np.argsort(-exact, kind="stable")[:count]
        columns[row, :count], best[row, :count] = rivals[order], exact[order]
    return Ranked(columns, best)


def _top_of_one(scores: Array, n: int, slack: float) -> Ranked | None:
    """Return `top` of one short row by few calls of NumPy, or None if some scores are close."""
    if not n < scores.size <= _SHORT_ROW:
        return None
    row = scores[0]
    columns = row.argpartition(-n - 1)[-n - 1 :]
    columns = columns[row[columns].argsort()[::-1]]
    best, slack = row[columns], float(slack)
    if all(higher - lower > slack for higher, lower in itertools.pairwise(best.tolist())):
        return Ranked(columns[None, :n], best[None, :n])
    return None


def _leaders(scores: Array, n: int) -> Array:
    """Return the columns of each row's n highest scores, in any order.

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
    if n >= columns.shape[1]:
        return columns
    rows = np.arange(count)[:, None]
    return columns[rows, np.argpartition(scores[rows, columns], -n)[:, -n:]]
