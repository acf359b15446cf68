"""The coded scheme: ask every seat at once, and decode from the first answers that are enough."""

import functools
import math
import statistics
from collections.abc import Sequence

import numpy as np

from common.arrays import Array
from common.entangled import Decoding, EntangledCode
from common.fold import Fold
from common.messages import Product
from master_service.cluster.link import WrongAnswer
from master_service.cluster.operands import Left, Operand
from master_service.cluster.round import Attempt
from master_service.cluster.seats import Ask, Seat
from master_service.cluster.team import Seating


class CodedDemand:
    """leftᵀ · right; or left · right, in which case the code's A is leftᵀ."""

    def __init__(
        self,
        seating: Seating,
        code: EntangledCode,
        left: Left,
        right: Operand,
        *,
        transpose: bool = True,
    ) -> None:
        self.threshold = code.threshold
        self._seating, self._code, self._left, self._right = seating, code, left, right
        self._kernel = Product(left=left.name, right=right.name, transpose=transpose)
        self._shape = left.shape[1 if transpose else 0], right.shape[1]
        self._asks = [self._ask(seat) for seat in seating.seats]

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

    def combine(self, attempts: Sequence[Attempt]) -> Array | None:
        answered = [attempt for attempt in attempts if attempt.result is not None]
        results = [attempt.result for attempt in attempts if attempt.result is not None]
        decoding, b = self._decoding(answered), self._right.matrix
        product = self._code.decode(decoding, results, self._shape)
        witness = self._left.witness(transposed=not self._kernel.transpose)
        if witness.product_discrepancy(b, product, decoding) <= 1:
            return product
        folds = (_folds(self._code, self._angle(attempt.ask.seat)) for attempt in answered)
        sizes = [witness.answer_discrepancy(*f, b, y) for f, y in zip(folds, results, strict=True)]
        # An error that only just spoils the product may pass alone, but it still stands out.
        limit = min(1, max(0.02, 20 * statistics.median_low(sizes)))
        for attempt, size in zip(answered, sizes, strict=True):
            if not size <= limit:
                attempt.error = WrongAnswer("its answer has the wrong numbers")
        return None

    def _decoding(self, answered: Sequence[Attempt]) -> Decoding:
        return _decoding(self._code, tuple(self._angle(attempt.ask.seat) for attempt in answered))

    def _angle(self, seat: Seat) -> float:
        return 2 * math.pi * seat.position / len(self._seating.seats)

    def _ask(self, seat: Seat) -> Ask:
        left_fold, right_fold = _folds(self._code, self._angle(seat))
        shares = [self._left.share(left_fold if self._kernel.transpose else left_fold.T)]
        operands = {}
        if self._right.held:
            shares.append(self._right.share(right_fold))
        else:
            operands[self._right.name] = right_fold(self._right.matrix)
        shape = self._code.answer_shape(self._shape)
        right = self._right.matrix
        work = math.prod(shape) * len(right) / self._code.r * right.itemsize / 8
        return Ask(seat, self._kernel, shares, operands, shape, work)


@functools.lru_cache(4096)
def _folds(code: EntangledCode, angle: float) -> tuple[Fold, Fold]:
    return code.left_fold(angle), code.right_fold(angle)


@functools.lru_cache(256)
def _decoding(code: EntangledCode, angles: tuple[float, ...]) -> Decoding:
    return code.decoding(np.array(angles))
