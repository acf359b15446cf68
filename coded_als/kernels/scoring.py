"""Finds users' best items under several ranks of one model, at the price of the highest rank.

The scores at a rank are those at the rank below, plus the product of the columns in between.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coded_als.base.arrays import Array, ceil_div, panels
from coded_als.base.errors import TooLarge
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.top import Ranked, top

_BATCH_USERS, _BATCH_SCORES = 256, 1 << 23  # enough users for BLAS's full speed, in bounded memory


@dataclass(frozen=True)
class Scoring:
    """Asks for each user's k best unseen items, for each of some ascending ranks."""

    users: Array
    items: Array
    offsets: Array  # added to each item's scores: its bias, or −∞ to bar it
    seen: Array  # two rows: users, ascending, and an item that each must not be given
    ranks: Sequence[int]
    k: int

    def of_items(self, rows: slice) -> "Scoring":
        seen = self.seen[:, (self.seen[1] >= rows.start) & (self.seen[1] < rows.stop)]
        seen[1] -= rows.start
        return replace(self, items=self.items[rows], offsets=self.offsets[rows], seen=seen)

    def scores(self, users: slice) -> Iterator[Array]:
        """Yield these users' scores at each rank, in one array that is updated in place."""
        vectors = self.users[users]
        scores = np.tile(self.offsets, (len(vectors), 1))
        seen = self.seen[:, slice(*np.searchsorted(self.seen[0], [users.start, users.stop]))]
        scores[seen[0] - users.start, seen[1]] = -np.inf
        added = np.empty_like(scores)
        for first, rank in itertools.pairwise([0, *self.ranks]):
            scores += np.matmul(vectors[:, first:rank], self.items[:, first:rank].T, out=added)
            yield scores


def best_items(scoring: Scoring, runner: PanelRunner) -> Ranked:
    """Return the lists as arrays of ranks × users × k. A place that stays empty scores −∞."""
    shape, dtype = (len(scoring.ranks), len(scoring.users), scoring.k), scoring.items.dtype
    if math.prod(shape) * 16 > runner.memory:
        raise TooLarge("the lists of items are beyond CODED_ALS_MEMORY_BUDGET")
    best = Ranked(np.zeros(shape, int), np.full(shape, -np.inf, dtype))

    def work(batches: Iterator[slice]) -> None:
        for users in batches:
            for number, scores in enumerate(scoring.scores(users)):
                found = top(scores, scoring.k)
                places = number, users, slice(found.items.shape[1])
                best.items[places], best.scores[places] = found.items, found.scores

    size = min(
        _BATCH_USERS, _BATCH_SCORES // len(scoring.items), ceil_div(shape[1], runner.threads)
    )
    runner.spread(work, list(panels(shape[1], 1, size)), evenly=False)
    return best
