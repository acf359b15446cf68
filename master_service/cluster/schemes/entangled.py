"""The paper's scheme, in which workers hold coded blocks of a dense left factor.

To *fold* a matrix is to cut it into blocks and add those up with one slot's weights.
"""

import functools
import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.codes.entangled import Decoding, EntangledCode
from coded_als.codes.fold import Fold
from coded_als.data.ratings import Matrix, dense_rows, times
from coded_als.planning.partitions import PANEL_ROWS
from common.messages import Product
from common.wire import CHUNK_BYTES, Streamed
from master_service.cluster.schemes.checks import FreivaldsCheck, norm
from master_service.cluster.values import (
    Attempt,
    Content,
    Placement,
    Request,
    Share,
    Slot,
    Timing,
    answers_of,
)

_NORM_PROBES = 16  # with these, the estimate of a norm is below half of it about once in 1,000
# Once a product has failed its check, each answer is checked alone. An answer's discrepancy is its
# error over the most that rounding may cause, so above 1 it is wrong for certain. But decoding
# magnifies errors, so an answer may spoil the product and stay below 1. Honest answers of one round
# are sums of one length, whose rounding differs by up to about ten times. So an answer is blamed
# too if it is twice that far above their median,
_STANDS_OUT = 20
# and above this floor, since the median is 0 where whole numbers multiply exactly. The allowance is
# a worst case, of which rounding seldom uses a hundredth; the floor is twice that.
_LEAST_BLAMED = 0.02


class Left(Protocol):
    """The left factor of a coded product. Workers hold it as shares."""

    @property
    def name(self) -> str: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    def share(self, fold: Fold) -> Share: ...

    def check(self, *, transposed: bool) -> FreivaldsCheck: ...


@dataclass(frozen=True)
class Operand:
    """A factor of a coded product that the master has as a dense matrix.

    Workers keep a `held` one under its name, so later products that fold it alike send nothing;
    a new `version` replaces it. Otherwise it travels with each request.
    """

    name: str
    matrix: Array
    held: bool = True
    version: int = 0
    _checks: dict[bool, FreivaldsCheck] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def share(self, fold: Fold) -> Share:
        return Share(self.name, lambda: [{self.name: _folded(self.matrix, fold)}], self.version)

    def check(self, *, transposed: bool) -> FreivaldsCheck:
        if transposed not in self._checks:
            a = self.matrix.T if transposed else self.matrix
            self._checks[transposed] = FreivaldsCheck(
                a.shape, norm(a), lambda y: a @ y.astype(a.dtype)
            )
        return self._checks[transposed]


class Gram:
    """D = RᵀR as a left factor. `form` gives D, and is called only if a worker lacks its share.

    Without `form`, D is never built: a share of it is a sum over R's rows, so each worker adds its
    own up from folded panels of R.
    """

    name = "D"

    def __init__(
        self, r: Matrix, precision: str, content: Content, form: Callable[[], Array] | None
    ) -> None:
        self.shape = r.shape[1], r.shape[1]
        self._r, self._precision, self._content, self._form = r, precision, content, form
        self._panels = list(panels(r.shape[0], 1, PANEL_ROWS))

    def share(self, fold: Fold) -> Share:
        weights = fold.rows.tobytes(), fold.columns.tobytes()
        content = self._content.narrowed(self._precision, bool(self._form), *weights)
        if form := self._form:
            return Share(self.name, lambda: [{self.name: _folded(form(), fold)}], content=content)
        build = functools.partial(self._folded_panels, fold)
        return Share(self.name, build, panels=len(self._panels), content=content)

    def check(self, *, transposed: bool) -> FreivaldsCheck:
        return self._check

    def _folded_panels(self, fold: Fold) -> Iterator[Mapping[str, Streamed]]:
        sides = {"left": Fold(np.ones(1), fold.rows), "right": Fold(np.ones(1), fold.columns)}
        for rows in self._panels:
            panel = dense_rows(self._r, rows, None)
            yield {side: _folded(panel, by, self._precision) for side, by in sides.items()}

    @functools.cached_property
    def _check(self) -> FreivaldsCheck:
        def times_d(y: Array) -> Array:
            return times(self._r.T, times(self._r, y, self._precision), self._precision)

        # For a normal y, ‖Dy‖² is ‖D‖² on average. Twice the estimate is a safe bound.
        probes = np.random.default_rng().standard_normal((self.shape[0], _NORM_PROBES))
        bound = 2 * norm(times_d(probes)) / math.sqrt(_NORM_PROBES)
        # D's own cells are sums as long as R is high, and their rounding grows with the root of it.
        return FreivaldsCheck(
            self.shape, bound * math.sqrt(self._r.shape[0] / self.shape[0]), times_d
        )


def _folded(matrix: Array, fold: Fold, precision: str | None = None) -> Streamed:
    """Return the folded matrix, to be encoded a panel at a time as it is sent."""
    dtype = np.dtype(precision or matrix.dtype)
    height, width = fold.shape(matrix.shape)
    slices = panels(height, width * dtype.itemsize, CHUNK_BYTES)
    if dtype == matrix.dtype:
        return Streamed((height, width), dtype, (fold(matrix, rows) for rows in slices))
    # Only panels of R come here, and their rows are not folded.
    return Streamed((height, width), dtype, (fold(matrix[rows].astype(dtype)) for rows in slices))


class EntangledRound:
    """Asks every slot for leftᵀ · right, or without `transpose` for left · right. Any K do."""

    def __init__(
        self,
        placement: Placement,
        code: EntangledCode,
        left: Left,
        right: Operand,
        *,
        transpose: bool = True,
    ) -> None:
        self.placement, self.code, self.threshold = placement, code, code.threshold
        self._left, self._right = left, right
        self._kernel = Product(left=left.name, right=right.name, transpose=transpose)
        self._shape = left.shape[1 if transpose else 0], right.shape[1]
        self.requests = [self._request(slot) for slot in placement.slots]

    def spare_shares(self) -> Sequence[tuple[Slot, Share]]:
        return ()

    def next_requests(
        self, attempts: Sequence[Attempt], now: float
    ) -> tuple[Sequence[Request], float]:
        return (() if attempts else self.requests), math.inf

    def is_met(self, attempts: Sequence[Attempt]) -> bool:
        # K answers from neighbouring angles can magnify rounding error; one more repairs that.
        answers, precision = answers_of(attempts), self.placement.plan.precision
        return len(answers) >= self.threshold and self.decoding(answers).is_accurate(precision)

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        awaited = sum(attempt.is_awaited for attempt in attempts)
        return awaited > 0 and len(answers_of(attempts)) + awaited >= self.threshold

    def timings(self, attempts: Sequence[Attempt]) -> Sequence[Timing]:
        return ()  # every slot is asked, however late it has been

    def decoding(self, answers: Sequence[tuple[Attempt, Array]]) -> Decoding:
        return _decoding(
            self.code, tuple(self.angle(attempt.request.slot) for attempt, _ in answers)
        )

    def angle(self, slot: Slot) -> float:
        return 2 * math.pi * slot.position / len(self.placement.slots)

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
            check.answer_discrepancy(*self._folds(attempt.request.slot), self._right.matrix, result)
            for attempt, result in answers
        ]
        limit = min(1, max(_LEAST_BLAMED, _STANDS_OUT * statistics.median_low(discrepancies)))
        for (attempt, _), discrepancy in zip(answers, discrepancies, strict=True):
            if not discrepancy <= limit:
                attempt.reject()

    def _request(self, slot: Slot) -> Request:
        left_fold, right_fold = self._folds(slot)
        shares = [self._left.share(left_fold if self._kernel.transpose else left_fold.T)]
        operands, right = {}, self._right.matrix
        if self._right.held:
            shares.append(self._right.share(right_fold))
        else:
            operands[self._right.name] = right_fold(right)
        shape = self.code.answer_shape(self._shape)
        weight = right.itemsize / 8  # a multiplication in float32 counts as half of one in float64
        work = weight * math.prod(shape) * len(right) / self.code.r
        return Request(slot, self._kernel, shares, operands, shape, work)

    def _folds(self, slot: Slot) -> tuple[Fold, Fold]:
        return _folds(self.code, self.angle(slot))


@functools.lru_cache(4096)
def _folds(code: EntangledCode, angle: float) -> tuple[Fold, Fold]:
    return code.left_fold(angle), code.right_fold(angle)


@functools.lru_cache(256)
def _decoding(code: EntangledCode, angles: tuple[float, ...]) -> Decoding:
    return code.decoding(np.array(angles))
