"""The coded scheme: ask every seat at once, and decode from the first answers that are enough."""

import functools
import math
import statistics
from collections.abc import Sequence

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.codes.entangled import Decoding, EntangledCode
from coded_als.internal.codes.fold import Fold
from common.messages import Product
from master_service.cluster.faults import WrongAnswer
from master_service.cluster.schemes.operands import Left, Operand
from master_service.cluster.seats import Ask, Attempt, Seat, Seating, Share

# Once a product has failed its check, each answer is checked alone. A discrepancy above 1 is wrong
# for certain. But decoding magnifies errors, so an answer may spoil the product and stay below 1.
# Honest answers of one round are sums of the same length, and their discrepancies lie within a
# factor of about ten of each other. So twice that factor above their median is blamed too.
_STANDS_OUT = 20
# Unless the median is near 0, as on whole numbers that multiply exactly. The allowance is a
# worst-case bound, of which rounding typically uses a hundredth or less: twice that is the floor.
_LEAST_BLAMED = 0.02


class CodedDemand:
    """Asks for the product leftᵀ · right, or without `transpose` for left · right."""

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

    def spare_shares(self) -> Sequence[tuple[Seat, Share]]:
        return ()

    def next_asks(self, attempts: Sequence[Attempt], now: float) -> tuple[Sequence[Ask], float]:
        return () if attempts else self._asks, math.inf

    def is_met(self, attempts: Sequence[Attempt]) -> bool:
        # K answers from neighbouring angles can magnify rounding error; one more repairs that.
        answered = [attempt for attempt in attempts if attempt.result is not None]
        precision = self._seating.plan.precision
        return len(answered) >= self.threshold and self._decoding(answered).is_accurate(precision)

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        awaited = sum(attempt.is_awaited for attempt in attempts)
        answered = sum(attempt.result is not None for attempt in attempts)
        return awaited > 0 and answered + awaited >= self.threshold

    def combine(self, attempts: Sequence[Attempt]) -> Array | None:
        answered = [attempt for attempt in attempts if attempt.result is not None]
        results = [attempt.result for attempt in attempts if attempt.result is not None]
        decoding, b = self._decoding(answered), self._right.matrix
        product = self._code.decode(decoding, results, self._shape)
        check = self._left.check(transposed=not self._kernel.transpose)
        if check.product_discrepancy(b, product, decoding) <= 1:
            return product
        folds = (_folds(self._code, self._angle(attempt.ask.seat)) for attempt in answered)
        sizes = [check.answer_discrepancy(*f, b, y) for f, y in zip(folds, results, strict=True)]
        limit = min(1, max(_LEAST_BLAMED, _STANDS_OUT * statistics.median_low(sizes)))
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
