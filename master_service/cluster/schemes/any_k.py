"""What the coded schemes share: ask every seat at once, and decode from the first K answers."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from coded_als.base.arrays import Array
from coded_als.codes.entangled import Decoding, EntangledCode
from master_service.cluster.seats import Ask, Attempt, Seat, Seating, Share, Timing


class AnyKDemand:
    """The part of a coded round's `Demand` that does not depend on what is coded."""

    asks: list[Ask]  # one for each seat, made by the subclass

    def __init__(self, seating: Seating, code: EntangledCode) -> None:
        self.threshold = code.threshold
        self.seating, self.code = seating, code

    def spare_shares(self) -> Sequence[tuple[Seat, Share]]:
        return ()

    def next_asks(self, attempts: Sequence[Attempt], now: float) -> tuple[Sequence[Ask], float]:
        return (() if attempts else self.asks), math.inf

    def is_met(self, attempts: Sequence[Attempt]) -> bool:
        # K answers from neighbouring angles can magnify rounding error; one more repairs that.
        answers, precision = answers_of(attempts), self.seating.plan.precision
        return len(answers) >= self.threshold and self.decoding(answers).is_accurate(precision)

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        awaited = sum(attempt.is_awaited for attempt in attempts)
        return awaited > 0 and len(answers_of(attempts)) + awaited >= self.threshold

    def timings(self, attempts: Sequence[Attempt]) -> Sequence[Timing]:
        return ()  # every seat is asked, however late it has been

    def decoding(self, answers: Sequence[tuple[Attempt, Array]]) -> Decoding:
        return _decoding(self.code, tuple(self.angle(attempt.ask.seat) for attempt, _ in answers))

    def angle(self, seat: Seat) -> float:
        return 2 * math.pi * seat.position / len(self.seating.seats)


def answers_of(attempts: Sequence[Attempt]) -> list[tuple[Attempt, Array]]:
    """Return the attempts that were answered, each with its result."""
    return [(attempt, attempt.result) for attempt in attempts if attempt.result is not None]


@functools.lru_cache(256)
def _decoding(code: EntangledCode, angles: tuple[float, ...]) -> Decoding:
    return code.decoding(np.array(angles))
