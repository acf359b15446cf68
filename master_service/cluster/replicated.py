"""The replicated scheme: each block of rows lives on s + 1 workers and is asked of one.

It is asked of the next holder only once it is late, so a healthy round does no work twice.
"""

import functools
import math
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from common.arrays import Array
from common.messages import Kernel
from master_service.cluster.blocks import Blocks
from master_service.cluster.round import Attempt
from master_service.cluster.seats import Ask, Seat
from master_service.cluster.team import Seating, Team
from master_service.datasets.ratings import Sparse

# A block is late after this many times the usual wait, plus a slack for the scheduler's whims.
_LATE_FACTOR, _FIRST_ROUND_FACTOR, _SLACK_SECONDS = 1.5, 2.5, 0.02

Operands = Callable[[slice], tuple[Mapping[str, Array], tuple[int, int]]]


class Replicated:
    """A matrix on a team's workers, cut anew whenever the team is planned anew."""

    def __init__(self, name: str, matrix: "Array | Sparse", dtype: str, team: Team) -> None:
        self._cut = functools.partial(Blocks, name, matrix, dtype)
        self._team = team
        self._blocks: Blocks | None = None

    def run(self, product: str, kernel: Kernel, operands: Operands) -> list[Array]:
        def demand(seating: Seating) -> ReplicatedDemand:
            if not self._blocks or self._blocks.seating is not seating:
                self._blocks = self._cut(seating)
            return ReplicatedDemand(self._blocks, kernel, operands)

        return self._team.run(product, demand)


class ReplicatedDemand:
    """`operands(rows)` gives what travels with a block's request, and its answer's shape."""

    def __init__(self, blocks: Blocks, kernel: Kernel, operands: Operands) -> None:
        self.threshold = len(blocks.rows)
        self._blocks, self._kernel = blocks, kernel
        self._operands = [operands(rows) for rows in blocks.rows]

    def next_asks(self, attempts: Sequence[Attempt], now: float) -> tuple[Sequence[Ask], float]:
        if not attempts:
            return self._first_asks(), self._patience(attempts)
        patience, done = self._patience(attempts), _answers(attempts)
        load = Counter(attempt.ask.seat for attempt in attempts)
        # A worker takes its blocks in turn, so one with two gets twice the time.
        deadlines = [0.0] * self.threshold
        for attempt in attempts:
            seat, block = attempt.ask.seat, attempt.ask.block or 0
            if attempt.ended is None and seat.worker.alive:
                deadlines[block] = max(deadlines[block], attempt.asked + patience * load[seat])

        asks, look_again = [], patience
        for block, deadline in enumerate(deadlines):
            if block in done:
                continue
            if now < deadline:
                look_again = min(look_again, deadline - now)
                continue
            tried = {attempt.ask.seat for attempt in attempts if attempt.ask.block == block}
            spare = [s for s in self._blocks.holders(block) if s not in tried and not s.worker.lost]
            if spare:
                asks.append(self._ask(block, _best(spare, load)))
        return asks, look_again

    def is_met(self, attempts: Sequence[Attempt]) -> bool:
        return len(_answers(attempts)) == self.threshold

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        hopeful = {a.ask.block for a in attempts if a.awaited or a.result is not None}
        return len(hopeful) == self.threshold

    def combine(self, attempts: Sequence[Attempt]) -> list[Array]:
        """Each block's answer, in order."""
        answers = _answers(attempts)
        self._learn(attempts, answers)
        results = (answers[block].result for block in range(self.threshold))
        return [result for result in results if result is not None]

    def _first_asks(self) -> list[Ask]:
        holders = [self._blocks.holders(block) for block in range(self.threshold)]
        load = Counter[Seat]()
        # Blocks stay with their own holder if they can; the others then fill the gaps.
        order = sorted(range(self.threshold), key=lambda block: holders[block][0].worker.is_shunned)
        asks = []
        for block in order:
            own = holders[block][0]
            asks.append(
                self._ask(block, _best(holders[block] if own.worker.is_shunned else [own], load))
            )
            if (
                asks[-1].seat is not own
                and own.worker.alive
                and own.worker.standing.is_due_a_trial()
            ):
                asks.insert(0, self._ask(block, own))
        if self._blocks.rounds:  # the spare copies have waited, not to delay the first round
            for share, seats in zip(self._blocks.shares, holders, strict=True):
                for seat in seats:
                    seat.load(share)
        return asks

    def _ask(self, block: int, seat: Seat) -> Ask:
        operands, shape = self._operands[block]
        return Ask(seat, self._kernel, [self._blocks.shares[block]], operands, shape, block=block)

    def _patience(self, attempts: Sequence[Attempt]) -> float:
        waits = [_wait(attempt) for attempt in _answers(attempts).values()]
        if self._blocks.recent_waits:
            # This round counts too: if all are slower, the cause is not a straggler.
            usual = max([statistics.median(self._blocks.recent_waits), *_middle(waits)])
            return _LATE_FACTOR * usual + _SLACK_SECONDS
        # A first round loads shares and perhaps compiles, so it has only itself to go by.
        quorum = max(
            1, min(self.threshold // 2, self.threshold - self._blocks.seating.plan.stragglers)
        )
        if len(waits) < quorum:
            return math.inf
        return _FIRST_ROUND_FACTOR * max(waits) + _SLACK_SECONDS

    def _learn(self, attempts: Sequence[Attempt], answers: Mapping[int, Attempt]) -> None:
        patience = self._patience(attempts)
        for attempt in attempts:
            standing, winner = attempt.ask.seat.worker.standing, answers[attempt.ask.block or 0]
            if attempt.result is not None and _wait(attempt) <= patience:
                standing.was_in_time()
            elif attempt.result is None and (standing.slow or attempt.asked < winner.asked):
                standing.was_late()
        self._blocks.rounds += 1
        waits = sorted(_wait(attempt) for attempt in answers.values())
        # The first round's slowest may have been loading or compiling.
        self._blocks.recent_waits.append(
            waits[-1] if self._blocks.rounds > 1 else waits[len(waits) // 2]
        )


def _answers(attempts: Sequence[Attempt]) -> dict[int, Attempt]:
    return {attempt.ask.block or 0: attempt for attempt in attempts if attempt.result is not None}


def _wait(attempt: Attempt) -> float:
    return (attempt.ended or attempt.asked) - attempt.asked


def _middle(waits: list[float]) -> list[float]:
    return [statistics.median_low(waits)] if waits else []


def _best(seats: Sequence[Seat], load: Counter[Seat]) -> Seat:
    """The soundest, then the least busy; which is then busier by one."""
    best = min(
        seats, key=lambda s: (s.worker.lost, not s.worker.alive, s.worker.standing.slow, load[s])
    )
    load[best] += 1
    return best
