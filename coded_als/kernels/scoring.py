"""Finds users' best items under several ranks of one model, at the price of the highest rank.

Each larger rank reuses the scores so far, and adds only the product of the new columns.
Weighing the items by popularity needs no product at all.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coded_als.base.arrays import Array, ceil_div, panels
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.top import Ranked, top

_BATCH_USERS, _BATCH_SCORES = 256, 1 << 23  # enough users for BLAS's full speed, in bounded memory


@dataclass(frozen=True)
class Scoring:
    """Asks for each user's k best unseen items, in several variants.

    There is a variant for each of some ascending ranks, and then one for each row of `lifts`.
    """

    users: Array
    items: Array
    offsets: Array  # added to each item's scores: its bias, or −∞ to bar it
    seen: Array  # two rows: users, ascending, and an item that each must not be given
    ranks: Sequence[int]
    k: int
    lifts: Array  # each row has a positive factor for each item's score at the highest rank

    @property
    def variants(self) -> int:
        return len(self.ranks) + len(self.lifts)

    def of_items(self, rows: slice) -> "Scoring":
        seen = self.seen[:, (self.seen[1] >= rows.start) & (self.seen[1] < rows.stop)]
        seen[1] -= rows.start
        items, offsets, lifts = self.items[rows], self.offsets[rows], self.lifts[:, rows]
        return replace(self, items=items, offsets=offsets, seen=seen, lifts=lifts)

    def scores(self, users: slice) -> Iterator[Array]:
        """Yield these users' scores in each variant. Later ones overwrite the earlier arrays."""
        vectors = self.users[users]
        scores = vectors[:, : self.ranks[0]] @ self.items[:, : self.ranks[0]].T
        scores += self.offsets
        seen = self.seen[:, slice(*np.searchsorted(self.seen[0], [users.start, users.stop]))]
        scores[seen[0] - users.start, seen[1]] = -np.inf
        yield scores
        spare = np.empty_like(scores)
        for first, rank in itertools.pairwise(self.ranks):
            scores += np.matmul(vectors[:, first:rank], self.items[:, first:rank].T, out=spare)
            yield scores
        for lift in self.lifts:
            yield np.multiply(scores, lift, out=spare)


def best_items(scoring: Scoring, runner: PanelRunner) -> Ranked:
    """Return the lists as arrays of variants × users × k. An empty place scores −∞."""
    shape, dtype = (scoring.variants, len(scoring.users), scoring.k), scoring.items.dtype
    runner.check_memory(16 * math.prod(shape))  # an item and a score in each place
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
