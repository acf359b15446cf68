"""What the coded schemes share, and the column code. Both ask every slot, and take any K answers.

Under the column code every worker holds the whole sparse matrix, and the operand's vectors are cut
into K groups. Each worker is sent one weighted sum of the groups. The product is linear, so any K
answers give the product of every group. It is the entangled code with p = r = 1 and q = K.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from coded_als.base.arrays import Array, ceil_div, panels
from coded_als.codes.entangled import Decoding, EntangledCode, basis
from coded_als.kernels.method import Operation
from coded_als.planning.costs import product_work
from coded_als.solvers.prepared import Rows
from common.messages import BlockProduct
from master_service.cluster.schemes.blocks import shares_of
from master_service.cluster.schemes.checks import FreivaldsCheck
from master_service.cluster.values import Attempt, Placement, Request, Share, Slot, Timing

_CACHED_NUMBERS = 1 << 16


class AnyKRound:
    """The part of a coded `Round` that does not depend on what is coded."""

    requests: list[Request]  # one for each slot, made by the subclass

    def __init__(self, placement: Placement, code: EntangledCode) -> None:
        self.threshold = code.threshold
        self.placement, self.code = placement, code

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


def answers_of(attempts: Sequence[Attempt]) -> list[tuple[Attempt, Array]]:
    """Return the attempts that were answered, each with its result."""
    return [(attempt, attempt.result) for attempt in attempts if attempt.result is not None]


@functools.lru_cache(256)
def _decoding(code: EntangledCode, angles: tuple[float, ...]) -> Decoding:
    return code.decoding(np.array(angles))


class ColumnRound(AnyKRound):
    """Asks for an operation of the matrix on the columns of `b`."""

    def __init__(
        self,
        placement: Placement,
        matrix: Rows,
        operation: Operation,
        b: Array,
        check: FreivaldsCheck,
    ) -> None:
        groups, vectors = placement.plan.q, b.T  # a vector in each row, so a group is contiguous
        super().__init__(placement, EntangledCode(1, groups, 1))
        self._count, self._check = len(vectors), check
        group_size = ceil_div(len(vectors), groups)
        cut = [vectors[rows].ravel() for rows in panels(len(vectors), 1, group_size)]
        cut[-1] = np.pad(cut[-1], (0, len(cut[0]) - len(cut[-1])))
        weights = basis(groups, np.array([self.angle(slot) for slot in placement.slots]))
        mixes = _weighted_sums(weights[:, : len(cut)], cut)  # any further group would be all 0

        kernel = BlockProduct(operation=operation, width=matrix.width)
        shares = shares_of(matrix, matrix.name, slice(0, matrix.height), "whole")
        length = matrix.height if operation in ("times", "transposed_gram") else matrix.width
        passes = 2 if "gram" in operation else 1
        work = product_work(
            passes * matrix.entries, matrix.height + matrix.width, group_size, vectors.itemsize
        )
        self.requests = [
            Request(
                slot,
                kernel,
                shares,
                {"vectors": mix.reshape(group_size, -1)},
                (group_size, length),
                work,
            )
            for slot, mix in zip(placement.slots, mixes, strict=True)
        ]

    def combine(self, attempts: Sequence[Attempt]) -> Array | None:
        answers = answers_of(attempts)
        # An answer is the plain product with its worker's operand, so each is checked alone.
        for attempt, result in answers:
            operand = np.asarray(attempt.request.operands["vectors"])
            if not self._check.discrepancy(operand.T, result.T) <= 1:
                attempt.reject()
        if any(attempt.error for attempt, _ in answers):
            return None
        results = [result for _, result in answers]
        groups = _weighted_sums(self.decoding(answers).weights.T, [r.ravel() for r in results])
        return groups.reshape(-1, results[0].shape[1])[: self._count].T


def _weighted_sums(weights: Array, vectors: Sequence[Array]) -> Array:
    """Return a sum of the vectors for each row of weights, in panels that stay in the cache."""
    weights = weights.astype(vectors[0].dtype)
    sums = np.empty((len(weights), len(vectors[0])), weights.dtype)
    for part in panels(sums.shape[1], len(vectors), _CACHED_NUMBERS):
        np.matmul(weights, np.stack([vector[part] for vector in vectors]), out=sums[:, part])
    return sums
