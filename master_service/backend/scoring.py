"""Finds the best items for a trial's users as a round, where that is faster than the master."""

from dataclasses import replace
from functools import partial

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.resources import threads_allowed
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.scoring import Scoring, best_items
from coded_als.kernels.top import Ranked, top
from coded_als.planning.costs import scoring_work
from coded_als.planning.estimate import DenseWork
from common.messages import BestItems
from master_service.cluster.coordinator import Coordinator
from master_service.cluster.schemes.blocks import Blocks, RowRange, streamed
from master_service.cluster.schemes.replicated import RangeResult, ReplicatedRound
from master_service.cluster.values import Placement, Request, Slot

_SAMPLED_USERS = 2  # whose whole lists the master works out again, in each round


def best_items_on(coordinator: Coordinator, scoring: Scoring) -> Ranked:
    users, items, size = scoring.users, scoring.items, scoring.items.itemsize
    lists = scoring.variants * len(users) * 2 * scoring.k * size
    work = DenseWork(
        len(items) * scoring_work(len(users), users.shape[1], scoring.variants),
        size,
        items.nbytes,
        users.nbytes + lists,
    )
    # An answer gives the items' numbers as floats, and float32 is exact up to 2²⁴.
    if len(items) <= 2**24 and coordinator.is_faster(work):
        by_row = replace(scoring, items=np.ascontiguousarray(items))
        return coordinator.run("scores", partial(_Lists, by_row))
    return best_items(scoring, PanelRunner(threads_allowed()))


class _Lists(ReplicatedRound[Ranked]):
    """Asks for the best items of each range of items, and merges the lists.

    The master recomputes every score that ends up in a list, so no item can gain a place wrongly.
    For a few random users it also checks that no item was left out.
    """

    def __init__(self, scoring: Scoring, placement: Placement) -> None:
        items, rank = scoring.items.shape
        super().__init__(Blocks(np.arange(items + 1) * rank, placement.plan), placement)
        self._scoring = scoring

    def request(self, slot: Slot, row_range: RowRange) -> Request:
        own = self._scoring.of_items(row_range.rows)
        names = "users", "items", "offsets", "seen", "lifts"
        operands = {name: streamed(getattr(own, name), getattr(own, name).dtype) for name in names}
        kernel = BestItems(ranks=list(own.ranks), k=own.k)
        shape = own.variants * len(own.users), 2 * own.k
        work = (
            own.items[:, 0].nbytes
            / 8
            * scoring_work(len(own.users), own.users.shape[1], own.variants)
        )
        return Request(slot, kernel, (), operands, shape, work)

    def join(self, parts: list[RangeResult]) -> Ranked:
        scoring, k = self._scoring, self._scoring.k
        lists = [self._lists(part) for part in parts]
        items = np.concatenate([each.items for each in lists], axis=-1)
        scores = np.concatenate([each.scores for each in lists], axis=-1)
        slack = self._slack()
        sampled = np.random.default_rng().integers(len(scoring.users), size=_SAMPLED_USERS)
        for user in sampled.tolist():
            for number, exact in enumerate(scoring.scores(slice(user, user + 1))):
                for part, own in zip(parts, lists, strict=True):
                    expected = top(exact[:, part.row_range.rows], k).scores[0]
                    found = own.scores[number, user, : len(expected)]
                    if not np.allclose(found, expected, rtol=0, atol=slack[number, user]):
                        part.attempt.reject()
        # A stable sort leaves equal scores in the order of their items.
        places = np.argsort(-scores, kind="stable")[..., :k]
        best = Ranked(*(np.take_along_axis(each, places, -1) for each in (items, scores)))
        for number in range(scoring.variants):
            errors = self._errors(best.items[number], best.scores[number], number)
            is_wrong = np.abs(errors) > slack[number, :, None]
            for owner in np.unique(places[number][is_wrong] // k).tolist():
                parts[owner].attempt.reject()
        return best

    def _lists(self, part: RangeResult) -> Ranked:
        """Return an answer's lists, with the items numbered as in the whole."""
        scoring, rows = self._scoring, part.row_range.rows
        scores, items = np.split(
            part.result.reshape(scoring.variants, -1, 2 * scoring.k), 2, axis=-1
        )
        numbers = items.clip(-1, rows.stop - rows.start - 1).astype(int)
        if (numbers != items).any():
            part.attempt.reject()
        return Ranked(numbers.clip(0) + rows.start, np.where(numbers < 0, -np.inf, scores))

    def _errors(self, items: Array, scores: Array, variant: int) -> Array:
        """Return how far each listed score is from its item's true one."""
        scoring, errors = self._scoring, np.zeros(scores.shape)
        lift = variant - len(scoring.ranks)
        rank = scoring.ranks[variant if lift < 0 else -1]
        for users in panels(len(items), items.shape[1] * rank, 1 << 18):
            vectors, offsets = scoring.items[items[users], :rank], scoring.offsets[items[users]]
            exact = (vectors @ scoring.users[users, :rank, None])[..., 0] + offsets
            exact *= 1 if lift < 0 else scoring.lifts[lift, items[users]]
            np.subtract(scores[users], exact, out=errors[users], where=np.isfinite(scores[users]))
        return errors

    def _slack(self) -> Array:
        """Return, for each variant and user, how far rounding can set two honest scores apart."""
        users, items, offsets = self._scoring.users, self._scoring.items, self._scoring.offsets
        longest = np.sqrt(np.einsum("ij,ij->i", items, items).max())
        sizes = (
            np.linalg.norm(users, axis=1) * longest + np.abs(offsets[np.isfinite(offsets)]).max()
        )
        precision = np.finfo(items.dtype)
        gains = np.append(np.ones(len(self._scoring.ranks)), self._scoring.lifts.max(axis=1))
        steps = users.shape[1] + len(self._scoring.ranks) + 3
        return np.asarray(2 * steps * precision.eps * np.outer(gains, sizes) + precision.tiny**0.5)
