"""The replicated scheme: each block of rows lives on `stragglers` + 1 workers, and one is asked.

A round is divided into row ranges. If the answer for a range is late, a hedged request goes to
another holder of its block. So a healthy round does no work twice.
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
from master_service.cluster.policy.rounds import LATE_FACTOR, SLACK_SECONDS
from master_service.cluster.schemes.blocks import Blocks, RowRange, health_order
from master_service.cluster.values import Attempt, Placement, Request, Share, Slot, Timing

_FIRST_ROUND_FACTOR = 2.5  # in place of LATE_FACTOR, since a first round may load and compile


@dataclass(frozen=True)
class RangeResult:
    """The result for one row range, and the attempt that brought it."""

    row_range: RowRange
    result: Array
    attempt: Attempt


_Result = TypeVar("_Result")


class ReplicatedRound(ABC, Generic[_Result]):
    """Needs one answer for each row range. A subclass makes the requests, and joins the answers."""

    def __init__(self, blocks: Blocks, placement: Placement) -> None:
        self._blocks, self._placement, self._assigned = blocks, placement, blocks.assign(placement)
        self._row_ranges, self.threshold = [each for each, _ in self._assigned], len(self._assigned)
        self._usual = blocks.usual_wait  # seconds, for one block

    @abstractmethod
    def request(self, slot: Slot, row_range: RowRange) -> Request:
        """Return the request for a row range. The block's shares are added to it."""

    @abstractmethod
    def join(self, parts: list[RangeResult]) -> _Result:
        """Return the result of parts that cover every row once, in order. Reject any wrong one."""

    def spare_shares(self) -> Sequence[tuple[Slot, Share]]:
        if not self._blocks.rounds:  # they would delay the first round
            return ()
        return [
            (slot, share)
            for block, shares in enumerate(self._blocks.shares)
            for slot in self._blocks.holders(block, self._placement)
            for share in shares
        ]

    def next_requests(
        self, attempts: Sequence[Attempt], now: float
    ) -> tuple[Sequence[Request], float]:
        loads = self._loads(attempts)
        delay, done = self._hedge_delay(attempts, loads), _winners(attempts)
        if not attempts:
            return self._first_requests(), delay
        deadlines = [0.0] * self.threshold
        for attempt in attempts:
            if attempt.ended is None and attempt.worker.alive:
                # A worker takes its row ranges in turn, so one with more gets more time.
                due = attempt.asked + delay * max(1, loads[attempt.request.slot])
                deadlines[attempt.request.part] = max(deadlines[attempt.request.part], due)

        requests, look_again = [], delay
        for number in (number for number in range(self.threshold) if number not in done):
            if now < deadlines[number]:
                look_again = min(look_again, deadlines[number] - now)
            elif spare := self._untried_holders(number, attempts):
                slot = min(spare, key=lambda slot: (health_order(slot), loads[slot]))
                loads[slot] += self._row_ranges[number].size
                requests.append(self._request(number, slot))
        return requests, look_again

    def is_met(self, attempts: Sequence[Attempt]) -> bool:
        return len(_winners(attempts)) == self.threshold

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        hopeful = {a.request.part for a in attempts if a.is_awaited or a.result is not None}
        return len(hopeful) == self.threshold

    def combine(self, attempts: Sequence[Attempt]) -> _Result | None:
        winners = sorted(_winners(attempts).items())
        parts = [
            RangeResult(self._row_ranges[n], a.result, a)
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
        delay = self._hedge_delay(attempts, loads)
        alive = [slot.worker for slot in self._placement.slots if slot.worker.alive]
        verdicts: dict[Worker, Verdict] = dict.fromkeys(alive, "untried")
        for attempt in attempts if self.is_met(attempts) else ():
            worker = attempt.worker
            # By a hedged request.
            was_overtaken = attempt.asked < winners[attempt.request.part].asked
            if attempt.result is None and (was_overtaken or worker.is_slow):
                verdicts[worker] = "late"
            elif attempt.result is not None and _wait(attempt, loads) <= delay:
                verdicts[worker] = "late" if verdicts.get(worker) == "late" else "in time"
        return [Timing(worker, "blocks", verdict) for worker, verdict in verdicts.items()]

    def _first_requests(self) -> list[Request]:
        """Return a request for each row range, preceded by those that retest slow workers.

        A slow worker is tested on its own block, which other holders are computing too.
        """
        retests = []
        for number, (row_range, slot) in enumerate(self._assigned):
            owner = self._placement.slots[row_range.block]
            is_due = owner.worker.alive and owner.worker.lateness["blocks"].is_due_a_retest
            retests += [self._request(number, owner)] if is_due and owner is not slot else []
        return retests + [
            self._request(number, slot) for number, (_, slot) in enumerate(self._assigned)
        ]

    def _request(self, number: int, slot: Slot) -> Request:
        row_range = self._row_ranges[number]
        request, shares = self.request(slot, row_range), self._blocks.shares[row_range.block]
        return replace(request, shares=shares, block=row_range.block, part=number)

    def _untried_holders(self, number: int, attempts: Sequence[Attempt]) -> list[Slot]:
        tried = {attempt.request.slot for attempt in attempts if attempt.request.part == number}
        holders = self._blocks.holders(self._row_ranges[number].block, self._placement)
        return [slot for slot in holders if slot not in tried and not slot.worker.lost]

    def _loads(self, attempts: Sequence[Attempt]) -> dict[Slot, float]:
        """Return how much each slot has been asked for, in blocks."""
        loads: dict[Slot, float] = defaultdict(float)
        for attempt in attempts:
            loads[attempt.request.slot] += self._row_ranges[attempt.request.part].size
        return loads

    def _hedge_delay(self, attempts: Sequence[Attempt], loads: dict[Slot, float]) -> float:
        """Return the seconds to wait for one block before sending a hedged request."""
        waits = [_wait(attempt, loads) for attempt in _winners(attempts).values()]
        if self._usual is not None:
            # This round counts too: if all are slower, the cause is not a straggler.
            return (
                LATE_FACTOR * max(self._usual, statistics.median_low(waits or [0])) + SLACK_SECONDS
            )
        # A first round has only itself to go by, so half of its answers must be in.
        stragglers = self._placement.plan.stragglers
        if len(waits) < max(1, min(self.threshold // 2, self.threshold - stragglers)):
            return math.inf
        return _FIRST_ROUND_FACTOR * max(waits) + SLACK_SECONDS


def _winners(attempts: Sequence[Attempt]) -> dict[int, Attempt]:
    """Return an answered attempt for each row range that has one."""
    return {attempt.request.part: attempt for attempt in attempts if attempt.result is not None}


def _wait(attempt: Attempt, loads: dict[Slot, float]) -> float:
    """Return an answer's seconds, divided by the blocks that its slot was asked for."""
    return ((attempt.ended or attempt.asked) - attempt.asked) / max(1, loads[attempt.request.slot])
