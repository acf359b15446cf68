"""The paper's scheme: workers hold coded blocks of a dense left factor."""

import functools
import math
import statistics
from collections.abc import Sequence

from coded_als.base.arrays import Array
from coded_als.codes.entangled import EntangledCode
from coded_als.codes.fold import Fold
from common.messages import Product
from master_service.cluster.schemes.any_k import AnyKDemand, answers_of
from master_service.cluster.schemes.checks import FreivaldsCheck
from master_service.cluster.schemes.operands import Left, Operand
from master_service.cluster.seats import Ask, Attempt, Seat, Seating

# Once a product has failed its check, each answer is checked alone. An answer's discrepancy is its
# error over the most that rounding may cause, so above 1 it is wrong for certain. But decoding
# magnifies errors, so an answer may spoil the product and stay below 1. Honest answers of one round
# are sums of one length, whose rounding differs by up to about ten times. So an answer is blamed
# too if it is twice that far above their median,
_STANDS_OUT = 20
# and above this floor, since the median is 0 where whole numbers multiply exactly. The allowance is
# a worst case, of which rounding seldom uses a hundredth; the floor is twice that.
_LEAST_BLAMED = 0.02


class EntangledDemand(AnyKDemand):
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
        super().__init__(seating, code)
        self._left, self._right = left, right
        self._kernel = Product(left=left.name, right=right.name, transpose=transpose)
        self._shape = left.shape[1 if transpose else 0], right.shape[1]
        self.asks = [self._ask(seat) for seat in seating.seats]

    def combine(self, attempts: Sequence[Attempt]) -> Array | None:
        answers = answers_of(attempts)
        decoding = self.decoding(answers)
        product = self.code.decode(decoding, [result for _, result in answers], self._shape)
        check = self._left.check(transposed=not self._kernel.transpose)
        if check.product_discrepancy(self._right.matrix, product, decoding) <= 1:
            return product
        self._reject_wrong(answers, check)
        return None

    def _reject_wrong(self, answers: list[tuple[Attempt, Array]], check: FreivaldsCheck) -> None:
        discrepancies = [
            check.answer_discrepancy(*self._folds(attempt.ask.seat), self._right.matrix, result)
            for attempt, result in answers
        ]
        limit = min(1, max(_LEAST_BLAMED, _STANDS_OUT * statistics.median_low(discrepancies)))
        for (attempt, _), discrepancy in zip(answers, discrepancies, strict=True):
            if not discrepancy <= limit:
                attempt.reject()

    def _ask(self, seat: Seat) -> Ask:
        left_fold, right_fold = self._folds(seat)
        shares = [self._left.share(left_fold if self._kernel.transpose else left_fold.T)]
        operands, right = {}, self._right.matrix
        if self._right.held:
            shares.append(self._right.share(right_fold))
        else:
            operands[self._right.name] = right_fold(right)
        shape = self.code.answer_shape(self._shape)
        weight = right.itemsize / 8  # a multiplication in float32 counts as half of one in float64
        work = weight * math.prod(shape) * len(right) / self.code.r
        return Ask(seat, self._kernel, shares, operands, shape, work)

    def _folds(self, seat: Seat) -> tuple[Fold, Fold]:
        return _folds(self.code, self.angle(seat))


@functools.lru_cache(4096)
def _folds(code: EntangledCode, angle: float) -> tuple[Fold, Fold]:
    return code.left_fold(angle), code.right_fold(angle)
