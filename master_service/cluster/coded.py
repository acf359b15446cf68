"""The coded scheme: ask every seat at once, and decode from the first answers that are enough."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from common.arrays import Array, panels
from common.entangled import Decoding, EntangledCode
from common.messages import Product
from common.wire import PIECE_BYTES, Streamed
from master_service.cluster.round import Attempt
from master_service.cluster.seats import Ask, Seat, Share
from master_service.cluster.team import Seating


class CodedDemand:
    def __init__(
        self, code: EntangledCode, seating: Seating, asks: Sequence[Ask], shape: tuple[int, int]
    ) -> None:
        self.threshold = code.threshold
        self._code, self._seating, self._asks, self._shape = code, seating, asks, shape

    def next_asks(self, attempts: Sequence[Attempt], now: float) -> tuple[Sequence[Ask], float]:
        return () if attempts else self._asks, math.inf

    def is_met(self, attempts: Sequence[Attempt]) -> bool:
        # K answers from neighbouring angles can magnify rounding error; one more repairs that.
        answered = [attempt for attempt in attempts if attempt.result is not None]
        precision = self._seating.plan.precision
        return len(answered) >= self.threshold and self._decoding(answered).is_accurate(precision)

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        awaited = sum(attempt.awaited for attempt in attempts)
        answered = sum(attempt.result is not None for attempt in attempts)
        return awaited > 0 and answered + awaited >= self.threshold

    def combine(self, attempts: Sequence[Attempt]) -> Array:
        answered = [attempt for attempt in attempts if attempt.result is not None]
        results = [attempt.result for attempt in attempts if attempt.result is not None]
        return self._code.decode(self._decoding(answered), results, self._shape)

    def _decoding(self, answered: Sequence[Attempt]) -> Decoding:
        return _decoding(self._code, tuple(angle(a.ask.seat, self._seating) for a in answered))


def angle(seat: Seat, seating: Seating) -> float:
    return 2 * math.pi * seat.position / len(seating.seats)


def held_product(name: str, left: Array, right: Array, seating: Seating) -> CodedDemand:
    """leftᵀ · right, where the workers hold `left` under this name, in the plan's partition."""
    code = EntangledCode(seating.plan.p, 1, seating.plan.r)
    shape = left.shape[1], right.shape[1]
    right = right.astype(left.dtype, copy=False)
    asks = []
    for seat in seating.seats:
        theta = angle(seat, seating)
        share = Share(name, functools.partial(_encode_share, code, left, theta))
        operands = {"right": code.encode_right(right, theta)}
        asks.append(Ask(seat, Product(), share, operands, code.answer_shape(shape)))
    return CodedDemand(code, seating, asks, shape)


def _encode_share(code: EntangledCode, left: Array, theta: float) -> dict[str, Streamed]:
    height, width = code.left_shape(left.shape)
    slices = panels(height, width * left.itemsize, PIECE_BYTES)
    encoded = (code.encode_left(left, theta, rows) for rows in slices)
    return {"left": Streamed((height, width), left.dtype, encoded)}


@functools.lru_cache(256)
def _decoding(code: EntangledCode, angles: tuple[float, ...]) -> Decoding:
    return code.decoding(np.array(angles))
