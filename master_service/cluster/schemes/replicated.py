"""The replicated scheme: each block of rows lives on `stragglers` + 1 workers, and one is asked.

A round is dealt out as stretches of rows. A stretch is asked of another holder only once it is
late, so a healthy round does no work twice.
"""

import math
import statistics
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from coded_als.base.arrays import Array
from master_service.cluster.membership.worker import Verdict, Worker
from master_service.cluster.schemes.blocks import Blocks, Stretch, unsoundness
from master_service.cluster.seats import Ask, Attempt, Seat, Seating, Share, Timing

# A block is late after this many times the usual wait, plus a slack for the scheduler's whims.
# A first round is given longer, since it may load shares and compile.
_LATE_FACTOR, _FIRST_ROUND_FACTOR, _SLACK_SECONDS = 1.5, 2.5, 0.02


@dataclass(frozen=True)
class StretchResult:
    """The result for one stretch, and the attempt that brought it."""

    stretch: Stretch
    result: Array
    attempt: Attempt


_Result = TypeVar("_Result")


class ReplicatedDemand(ABC, Generic[_Result]):
    """Asks for one answer for each stretch. A subclass says what to ask, and joins the answers."""

    def __init__(self, blocks: Blocks, seating: Seating) -> None:
        self._blocks, self._seating, self._dealt = blocks, seating, blocks.deal(seating)
        self._stretches, self.threshold = [each for each, _ in self._dealt], len(self._dealt)
        self._usual = blocks.usual_wait  # seconds, for one block

    @abstractmethod
    def ask(self, seat: Seat, stretch: Stretch) -> Ask:
        """Return the request for a stretch. The block's shares are added to it."""

    @abstractmethod
    def join(self, parts: list[StretchResult]) -> _Result:
        """Return the result of parts that cover every row once, in order. Reject any wrong one."""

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
            return self._first_asks(), patience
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
        winners = sorted(_winners(attempts).items())
        parts = [
            StretchResult(self._stretches[n], a.result, a)
            for n, a in winners
            if a.result is not None
        ]
        loads = self._loads(attempts)
        waits = sorted(_wait(part.attempt, loads) for part in parts)
        # Note the longest wait; but in a first round the median, as some were loading or compiling.
        self._blocks.recent_waits.append(waits[-1 if self._blocks.rounds else len(waits) // 2])
        self._blocks.rounds += 1
        result = self.join(parts)
        return None if any(part.attempt.error for part in parts) else result

    def timings(self, attempts: Sequence[Attempt]) -> Sequence[Timing]:
        loads, winners = self._loads(attempts), _winners(attempts)
        patience = self._patience(attempts, loads)
        alive = [seat.worker for seat in self._seating.seats if seat.worker.alive]
        verdicts: dict[Worker, Verdict] = dict.fromkeys(alive, "untried")
        for attempt in attempts if self.is_met(attempts) else ():
            worker = attempt.worker
            was_overtaken = attempt.asked < winners[attempt.ask.stretch].asked  # by a later ask
            if attempt.result is None and (was_overtaken or worker.is_slow):
                verdicts[worker] = "late"
            elif attempt.result is not None and _wait(attempt, loads) <= patience:
                verdicts[worker] = "late" if verdicts.get(worker) == "late" else "in time"
        return [Timing(worker, "blocks", verdict) for worker, verdict in verdicts.items()]

    def _first_asks(self) -> list[Ask]:
        """Return an ask for each stretch, preceded by the asks that test slow workers.

        A slow worker is tested on its own block, which other holders are computing too.
        """
        retests = []
        for number, (stretch, seat) in enumerate(self._dealt):
            owner = self._seating.seats[stretch.block]
            is_due = owner.worker.alive and owner.worker.lateness["blocks"].is_due_a_retest
            retests += [self._ask(number, owner)] if is_due and owner is not seat else []
        return retests + [self._ask(number, seat) for number, (_, seat) in enumerate(self._dealt)]

    def _ask(self, number: int, seat: Seat) -> Ask:
        stretch = self._stretches[number]
        ask, shares = self.ask(seat, stretch), self._blocks.shares[stretch.block]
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


def _winners(attempts: Sequence[Attempt]) -> dict[int, Attempt]:
    """Return an answered attempt for each stretch that has one."""
    return {attempt.ask.stretch: attempt for attempt in attempts if attempt.result is not None}


def _wait(attempt: Attempt, loads: dict[Seat, float]) -> float:
    """Return how long an answer took, for each block that its seat was asked for."""
    return ((attempt.ended or attempt.asked) - attempt.asked) / max(1, loads[attempt.ask.seat])
