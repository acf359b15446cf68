"""Dense algebra as rounds, where the planner finds that faster than the master.

Each worker is sent some rows of a tall matrix with its task, and keeps nothing. So a late worker's
rows go to another, and a lost one costs nothing else.
"""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.resources import threads_allowed
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.scoring import Scoring, best_items
from coded_als.kernels.top import Ranked, top
from coded_als.planning.costs import scoring_work
from coded_als.planning.estimate import DenseWork
from common.messages import BestItems, Product
from master_service.cluster.schemes.blocks import Blocks, Stretch, streamed
from master_service.cluster.schemes.checks import FreivaldsCheck, norm
from master_service.cluster.schemes.replicated import ReplicatedDemand, StretchResult
from master_service.cluster.seats import Ask, Seat, Seating
from master_service.cluster.team import Team

_SAMPLED_USERS = 2  # whose whole lists the master works out again, in each round
_Result = TypeVar("_Result")


def best_items_on(team: Team, scoring: Scoring) -> Ranked:
    users, items, size = scoring.users, scoring.items, scoring.items.itemsize
    lists = len(scoring.ranks) * len(users) * 2 * scoring.k * size
    work = DenseWork(
        len(items) * scoring_work(len(users), users.shape[1], len(scoring.ranks)),
        size,
        items.nbytes,
        users.nbytes + lists,
    )
    # An answer gives items as floats, which must be exact.
    if len(items) <= 2**24 and team.is_faster(work):
        by_row = replace(scoring, items=np.ascontiguousarray(items))
        return team.run("scores", partial(_Lists, by_row))
    return best_items(scoring, PanelRunner(threads_allowed()))


class _ByRows(ReplicatedDemand[_Result]):
    """Asks for something of each stretch of a dense matrix's rows."""

    def __init__(self, tall: Array, seating: Seating) -> None:
        super().__init__(Blocks(np.arange(len(tall) + 1) * tall.shape[1], seating.plan), seating)
        self._tall = tall

    def _work(self, multiplications: float) -> float:
        return multiplications * self._tall.itemsize / 8


class GramDemand(_ByRows[Array]):
    """Asks for tallᵀ · tall, which is the sum of that of each stretch."""

    def ask(self, seat: Seat, stretch: Stretch) -> Ask:
        rows, width = self._tall[stretch.rows], self._tall.shape[1]
        kernel, operands = Product(right="left"), {"left": streamed(rows, rows.dtype)}
        return Ask(seat, kernel, (), operands, (width, width), self._work(rows.size * width))

    def join(self, parts: list[StretchResult]) -> Array:
        total = np.zeros(parts[0].result.shape)
        for part in parts:
            rows = self._tall[part.stretch.rows]
            check_product(part, rows, rows)
            total += part.result
        return total


class Rotation(_ByRows[Array]):
    """Asks for tall · small."""

    def __init__(self, tall: Array, small: Array, seating: Seating) -> None:
        super().__init__(tall, seating)
        self._small = np.ascontiguousarray(small)

    def ask(self, seat: Seat, stretch: Stretch) -> Ask:
        rows, width = self._tall[stretch.rows], self._small.shape[1]
        is_by_column = rows.strides[0] < rows.strides[1]  # as a basis is, and it is sent as it lies
        operands = {
            "left": streamed(rows.T if is_by_column else rows, rows.dtype),
            "right": self._small,
        }
        kernel, work = Product(transpose=is_by_column), self._work(rows.size * width)
        return Ask(seat, kernel, (), operands, (len(rows), width), work)

    def join(self, parts: list[StretchResult]) -> Array:
        for part in parts:
            check_product(part, self._tall[part.stretch.rows].T, self._small)
        return np.concatenate([part.result for part in parts])


def check_product(part: StretchResult, a: Array, b: Array) -> None:
    """Reject an answer that is not AᵀB."""
    check = FreivaldsCheck(a.shape, norm(a), lambda y: a @ y.astype(a.dtype), len(a))
    if not check.discrepancy(b, part.result) <= 1:
        part.attempt.reject()


class _Lists(_ByRows[Ranked]):
    """Asks for the best items of each stretch, and merges them.

    Every score that ends up in a list is worked out again, so no item can gain a place wrongly.
    That none was left out is tested for a few users, whom no worker can foresee.
    """

    def __init__(self, scoring: Scoring, seating: Seating) -> None:
        super().__init__(scoring.items, seating)
        self._scoring = scoring

    def ask(self, seat: Seat, stretch: Stretch) -> Ask:
        own = self._scoring.of_items(stretch.rows)
        names = "users", "items", "offsets", "seen"
        operands = {name: streamed(getattr(own, name), getattr(own, name).dtype) for name in names}
        kernel, shape = (
            BestItems(ranks=list(own.ranks), k=own.k),
            (len(own.ranks) * len(own.users), 2 * own.k),
        )
        work = self._work(
            len(own.items) * scoring_work(len(own.users), own.users.shape[1], len(own.ranks))
        )
        return Ask(seat, kernel, (), operands, shape, work)

    def join(self, parts: list[StretchResult]) -> Ranked:
        scoring, k = self._scoring, self._scoring.k
        lists = [self._lists(part) for part in parts]
        items = np.concatenate([each.items for each in lists], axis=-1)
        scores = np.concatenate([each.scores for each in lists], axis=-1)
        slack = self._slack()
        for user in (
            np.random.default_rng().integers(len(scoring.users), size=_SAMPLED_USERS).tolist()
        ):
            for number, exact in enumerate(scoring.scores(slice(user, user + 1))):
                for part, own in zip(parts, lists, strict=True):
                    expected = top(exact[:, part.stretch.rows], k).scores[0]
                    found = own.scores[number, user, : len(expected)]
                    if not np.allclose(found, expected, rtol=0, atol=slack[user]):
                        part.attempt.reject()
        # A stable sort leaves equal scores in the order of their items.
        places = np.argsort(-scores, kind="stable")[..., :k]
        best = Ranked(*(np.take_along_axis(each, places, -1) for each in (items, scores)))
        for number, rank in enumerate(scoring.ranks):
            is_wrong = (
                np.abs(self._errors(best.items[number], best.scores[number], rank)) > slack[:, None]
            )
            for owner in np.unique(places[number][is_wrong] // k).tolist():
                parts[owner].attempt.reject()
        return best

    def _lists(self, part: StretchResult) -> Ranked:
        """Return an answer's lists, with the items numbered as in the whole."""
        scoring, rows = self._scoring, part.stretch.rows
        scores, items = np.split(
            part.result.reshape(len(scoring.ranks), -1, 2 * scoring.k), 2, axis=-1
        )
        numbers = items.clip(-1, rows.stop - rows.start - 1).astype(int)
        if (numbers != items).any():
            part.attempt.reject()
        return Ranked(numbers.clip(0) + rows.start, np.where(numbers < 0, -np.inf, scores))

    def _errors(self, items: Array, scores: Array, rank: int) -> Array:
        """Return how far each listed score is from its item's true one."""
        scoring, errors = self._scoring, np.zeros(scores.shape)
        for users in panels(len(items), items.shape[1] * rank, 1 << 18):
            vectors = scoring.items[items[users], :rank]
            exact = (vectors @ scoring.users[users, :rank, None])[..., 0] + scoring.offsets[
                items[users]
            ]
            np.subtract(scores[users], exact, out=errors[users], where=np.isfinite(scores[users]))
        return errors

    def _slack(self) -> Array:
        """Return, for each user, the most that rounding can set two honest scores apart."""
        users, items, offsets = self._scoring.users, self._scoring.items, self._scoring.offsets
        longest = np.sqrt(np.einsum("ij,ij->i", items, items).max())
        sizes = (
            np.linalg.norm(users, axis=1) * longest + np.abs(offsets[np.isfinite(offsets)]).max()
        )
        precision = np.finfo(items.dtype)
        return np.asarray(
            2 * (users.shape[1] + len(self._scoring.ranks) + 2) * precision.eps * sizes
            + precision.tiny**0.5
        )
