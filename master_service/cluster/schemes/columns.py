"""The column code: every worker holds the whole sparse matrix, and multiplies a mix of vectors.

The operand's vectors are cut into K groups. Each worker is sent one weighted sum of the groups, and
since the product is linear, any K answers give the product of every group. It is the entangled code
with p = r = 1 and q = K.
"""

from collections.abc import Sequence

import numpy as np

from coded_als.internal.arrays import Array, ceil_div
from coded_als.internal.codes.entangled import EntangledCode, basis
from coded_als.internal.planning.costs import product_work
from common.messages import BlockProduct, Operation
from master_service.cluster.schemes.any_k import AnyKDemand, answers_of, reject
from master_service.cluster.schemes.checks import FreivaldsCheck
from master_service.cluster.schemes.rows import Rows
from master_service.cluster.seats import Ask, Attempt, Seating


class ColumnDemand(AnyKDemand):
    """Asks for an operation of the matrix on the columns of `b`."""

    def __init__(
        self,
        seating: Seating,
        matrix: Rows,
        operation: Operation,
        b: Array,
        check: FreivaldsCheck,
    ) -> None:
        groups, vectors = seating.plan.q, b.T  # with a vector a row, a group is one run of numbers
        super().__init__(seating, EntangledCode(1, groups, 1))
        self._count, self._check = len(vectors), check
        group_size = ceil_div(len(vectors), groups)
        padded = np.empty((groups * group_size, vectors.shape[1]), vectors.dtype)
        padded[: len(vectors)], padded[len(vectors) :] = vectors, 0
        weights = basis(groups, np.array([self.angle(seat) for seat in seating.seats]))
        mixes = weights.astype(vectors.dtype) @ padded.reshape(groups, -1)

        kernel = BlockProduct(operation=operation, width=matrix.width)
        shares = matrix.shares(matrix.name, slice(0, matrix.height), "whole")
        length = matrix.height if operation in ("times", "transposed_gram") else matrix.width
        passes = 2 if "gram" in operation else 1
        work = product_work(
            passes * matrix.entries, matrix.height + matrix.width, group_size, vectors.itemsize
        )
        self.asks = [
            Ask(
                seat,
                kernel,
                shares,
                {"vectors": mix.reshape(group_size, -1)},
                (group_size, length),
                work,
            )
            for seat, mix in zip(seating.seats, mixes, strict=True)
        ]

    def combine(self, attempts: Sequence[Attempt]) -> Array | None:
        answers = answers_of(attempts)
        # Each answer is a plain product of its mix, so it is checked before decoding blurs it.
        for attempt, result in answers:
            if not self._check.discrepancy(attempt.ask.operands["vectors"].T, result.T) <= 1:
                reject(attempt)
        if any(attempt.error for attempt, _ in answers):
            return None
        stack = np.stack([result for _, result in answers])
        weights = self.decoding(answers).weights.T.astype(stack.dtype)
        groups: Array = weights @ stack.reshape(len(stack), -1)
        return groups.reshape(-1, stack.shape[2])[: self._count].T
