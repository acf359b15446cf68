"""The replicated scheme: each block of rows lives on s + 1 workers and is asked of one.

A round is dealt out as stretches of rows. A stretch is asked of another holder only once it is
late, so a healthy round does no work twice.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from coded_als.internal.arrays import Array
from master_service.cluster.schemes.blocks import Blocks, Stretch, unsoundness
from master_service.cluster.schemes.rows import Rows
from master_service.cluster.seats import Ask, Attempt, Seat, Seating, Share
from master_service.cluster.team import Team

# A block is late after this many times the usual wait, plus a slack for the scheduler's whims.
# A first round is given longer, since it may load shares and compile.
_LATE_FACTOR, _FIRST_ROUND_FACTOR, _SLACK_SECONDS = 1.5, 2.5, 0.02


@dataclass(frozen=True)
class Opening:
    """How a round begins."""

    seating: Seating
    asked: Sequence[Seat]  # those that are given rows
    usual_seconds: float | None  # for a block, if earlier rounds have shown that


@dataclass(frozen=True)
class Answer:
    """The result for one stretch, and the attempt that brought it."""

    stretch: Stretch
    result: Array
    attempt: Attempt


_Result = TypeVar("_Result")
AskFor = Callable[[Seat, Stretch], Ask]  # the block's shares are added to it
# Is given answers that cover every row once, in order. It rejects the attempts of wrong ones.
Combine = Callable[[list[Answer]], _Result]


class Replicated:
    """A matrix on a team's workers, cut anew whenever the team is planned anew."""

    def __init__(self, matrix: Rows, team: Team) -> None:
        self.matrix, self._team = matrix, team
        self._blocks: Blocks | None = None

    def run(
        self, product: str, open_round: Callable[[Opening], AskFor], combine: Combine[_Result]
    ) -> _Result:
        """Return what `combine` makes of the first round in which it rejects no answer."""

        def demand(seating: Seating) -> ReplicatedDemand[_Result]:
            if not self._blocks or self._blocks.plan is not seating.plan:
                self._blocks = Blocks(self.matrix, seating.plan)
            return ReplicatedDemand(self._blocks, seating, open_round, combine)

        return self._team.run(product, demand)


class ReplicatedDemand(Generic[_Result]):
    """Asks for one answer for each stretch, and learns from the round who is slow."""

    def __init__(
        self,
        blocks: Blocks,
        seating: Seating,
        open_round: Callable[[Opening], AskFor],
        combine: Combine[_Result],
    ) -> None:
        self._blocks, self._seating, self._combine = blocks, seating, combine
        dealt = blocks.deal(seating)
        self._stretches, self.threshold = [stretch for stretch, _ in dealt], len(dealt)
        self._usual = statistics.median(blocks.recent_waits) if blocks.recent_waits else None
        asked = list(dict.fromkeys(seat for _, seat in dealt))
        self._ask_for = open_round(Opening(seating, asked, self._usual))
        # A slow worker's trial is its own block, which others are computing too.
        on_trial = [s for s in seating.seats if s.worker.alive and s.worker.lateness.count_round()]
        trials = [
            self._ask(number, seating.seats[stretch.block])
            for number, (stretch, seat) in enumerate(dealt)
            if seating.seats[stretch.block] in set(on_trial) - {seat}
        ]
        self._first_asks = trials + [self._ask(n, seat) for n, (_, seat) in enumerate(dealt)]

    def spare_shares(self) -> Sequence[tuple[Seat, Share]]:
        if not self._blocks.rounds:  # they would delay the first round
            return ()
        return [
            (seat, share)
            for block, shares in enumerate(self._blocks.shares)
            for seat in self._blocks.holders(block, self._seating)
            for share in shares
        ]

    def next_asks(self, attempts: Sequence[Attempt], now: float) -> tuple[Sequence[Ask], float]:
        loads = self._loads(attempts)
        patience, done = self._patience(attempts, loads), _winners(attempts)
        if not attempts:
            return self._first_asks, patience
        deadlines = [0.0] * self.threshold
        for attempt in attempts:
            if attempt.ended is None and attempt.worker.alive:
                # A worker takes its stretches in turn, so one with more gets more time.
                due = attempt.asked + patience * max(1, loads[attempt.ask.seat])
                deadlines[attempt.ask.stretch] = max(deadlines[attempt.ask.stretch], due)

        asks, look_again = [], patience
        for number in (number for number in range(self.threshold) if number not in done):
            if now < deadlines[number]:
                look_again = min(look_again, deadlines[number] - now)
            elif spare := self._untried_holders(number, attempts):
                seat = min(spare, key=lambda seat: (unsoundness(seat), loads[seat]))
                loads[seat] += self._stretches[number].size
                asks.append(self._ask(number, seat))
        return asks, look_again

    def is_met(self, attempts: Sequence[Attempt]) -> bool:
        return len(_winners(attempts)) == self.threshold

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        hopeful = {a.ask.stretch for a in attempts if a.is_awaited or a.result is not None}
        return len(hopeful) == self.threshold

    def combine(self, attempts: Sequence[Attempt]) -> _Result | None:
        self._learn(attempts)
        answers = [
            Answer(self._stretches[number], attempt.result, attempt)
            for number, attempt in sorted(_winners(attempts).items())
            if attempt.result is not None
        ]
        result = self._combine(answers)
        return None if any(answer.attempt.error for answer in answers) else result

    def _ask(self, number: int, seat: Seat) -> Ask:
        stretch = self._stretches[number]
        ask, shares = self._ask_for(seat, stretch), self._blocks.shares[stretch.block]
        return replace(ask, shares=shares, block=stretch.block, stretch=number)

    def _untried_holders(self, number: int, attempts: Sequence[Attempt]) -> list[Seat]:
        tried = {attempt.ask.seat for attempt in attempts if attempt.ask.stretch == number}
        holders = self._blocks.holders(self._stretches[number].block, self._seating)
        return [seat for seat in holders if seat not in tried and not seat.worker.lost]

    def _loads(self, attempts: Sequence[Attempt]) -> dict[Seat, float]:
        """Return how much each seat has been asked for, in blocks."""
        loads: dict[Seat, float] = defaultdict(float)
        for attempt in attempts:
            loads[attempt.ask.seat] += self._stretches[attempt.ask.stretch].size
        return loads

    def _patience(self, attempts: Sequence[Attempt], loads: dict[Seat, float]) -> float:
        """Return the seconds after which one block is late."""
        waits = [_wait(attempt, loads) for attempt in _winners(attempts).values()]
        if self._usual is not None:
            # This round counts too: if all are slower, the cause is not a straggler.
            return (
                _LATE_FACTOR * max(self._usual, statistics.median_low(waits or [0]))
                + _SLACK_SECONDS
            )
        # A first round has only itself to go by, so half of its answers must be in.
        stragglers = self._seating.plan.stragglers
        if len(waits) < max(1, min(self.threshold // 2, self.threshold - stragglers)):
            return math.inf
        return _FIRST_ROUND_FACTOR * max(waits) + _SLACK_SECONDS

    def _learn(self, attempts: Sequence[Attempt]) -> None:
        """Note which workers were late, and how long a block took."""
        loads, winners = self._loads(attempts), _winners(attempts)
        patience, late, in_time = self._patience(attempts, loads), set(), set()
        for attempt in attempts:
            was_overtaken = attempt.asked < winners[attempt.ask.stretch].asked
            if attempt.result is None and (was_overtaken or attempt.worker.lateness.is_slow):
                late.add(attempt.worker)
            elif attempt.result is not None and _wait(attempt, loads) <= patience:
                in_time.add(attempt.worker)
        for worker in late:
            worker.lateness.was_late()
        for worker in in_time - late:
            worker.lateness.was_in_time()
        waits = sorted(_wait(attempt, loads) for attempt in winners.values())
        # The first round's slowest may have been loading or compiling.
        self._blocks.recent_waits.append(waits[-1 if self._blocks.rounds else len(waits) // 2])
        self._blocks.rounds += 1


def _winners(attempts: Sequence[Attempt]) -> dict[int, Attempt]:
    """Return an answered attempt for each stretch that has one."""
    return {attempt.ask.stretch: attempt for attempt in attempts if attempt.result is not None}


def _wait(attempt: Attempt, loads: dict[Seat, float]) -> float:
    """Return how long an answer took, for each block that its seat was asked for."""
    return ((attempt.ended or attempt.asked) - attempt.asked) / max(1, loads[attempt.ask.seat])
