"""The replicated scheme: each block of rows lives on s + 1 workers and is asked of one.

It is asked of the next holder only once it is late, so a healthy round does no work twice.
"""

import functools
import math
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from coded_als.internal.arrays import Array
from coded_als.internal.ratings import Sparse
from common.messages import Kernel
from master_service.cluster.schemes.blocks import Blocks
from master_service.cluster.seats import Ask, Attempt, Seat, Seating, Share
from master_service.cluster.team import Team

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
            if not self._blocks or self._blocks.seating.plan is not seating.plan:
                self._blocks = self._cut(seating)
            self._blocks.seating = seating
            return ReplicatedDemand(self._blocks, kernel, operands)

        return self._team.run(product, demand)


class ReplicatedDemand:
    """`operands(rows)` gives what travels with a block's request, and its answer's shape."""

    def __init__(self, blocks: Blocks, kernel: Kernel, operands: Operands) -> None:
        self.threshold = len(blocks.rows)
        self._blocks, self._kernel = blocks, kernel
        self._operands = [operands(rows) for rows in blocks.rows]

    def spare_shares(self) -> Sequence[tuple[Seat, Share]]:
        if not self._blocks.rounds:  # they would delay the first round
            return ()
        shares = enumerate(self._blocks.shares)
        return [(seat, share) for block, share in shares for seat in self._blocks.holders(block)]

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
        hopeful = {a.ask.block for a in attempts if a.is_awaited or a.result is not None}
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
        order = sorted(range(self.threshold), key=lambda block: holders[block][0].worker.is_avoided)
        asks = []
        for block in order:
            own = holders[block][0]
            asks.append(
                self._ask(block, _best(holders[block] if own.worker.is_avoided else [own], load))
            )
            if asks[-1].seat is not own and own.worker.alive and own.worker.lateness.count_round():
                asks.insert(0, self._ask(block, own))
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
            lateness, winner = attempt.ask.seat.worker.lateness, answers[attempt.ask.block or 0]
            if attempt.result is not None and _wait(attempt) <= patience:
                lateness.was_in_time()
            elif attempt.result is None and (lateness.is_slow or attempt.asked < winner.asked):
                lateness.was_late()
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
    """Pick the healthiest seat, breaking ties by load, and count the request against it."""
    best = min(
        seats, key=lambda s: (s.worker.lost, not s.worker.alive, s.worker.lateness.is_slow, load[s])
    )
    load[best] += 1
    return best
