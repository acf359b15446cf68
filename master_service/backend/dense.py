"""Dense algebra as rounds, where the planner finds that faster than the master.

Each worker is sent some rows of a tall matrix with its task, and keeps nothing. If it is late or
lost, the master sends the same rows to another worker.
"""

from typing import TypeVar

import numpy as np

from coded_als.base.arrays import Array
from common.messages import Product
from master_service.cluster.schemes.blocks import Blocks, RowRange, streamed
from master_service.cluster.schemes.checks import FreivaldsCheck, norm
from master_service.cluster.schemes.replicated import RangeResult, ReplicatedRound
from master_service.cluster.values import Placement, Request, Slot

_Result = TypeVar("_Result")


class ByRows(ReplicatedRound[_Result]):
    """Base of the rounds that send each worker a range of a dense matrix's rows."""

    def __init__(self, tall: Array, placement: Placement) -> None:
        super().__init__(
            Blocks(np.arange(len(tall) + 1) * tall.shape[1], placement.plan), placement
        )
        self._tall = tall

    def _work(self, multiplications: float) -> float:
        """Return the work in the planner's unit, which is a multiplication in float64."""
        return multiplications * self._tall.itemsize / 8


class GramRound(ByRows[Array]):
    """Asks for tallᵀ · tall, as the sum of the row ranges' Gram matrices."""

    def request(self, slot: Slot, row_range: RowRange) -> Request:
        rows, width = self._tall[row_range.rows], self._tall.shape[1]
        kernel, operands = Product(right="left"), {"left": streamed(rows, rows.dtype)}
        return Request(slot, kernel, (), operands, (width, width), self._work(rows.size * width))

    def join(self, parts: list[RangeResult]) -> Array:
        total = np.zeros(parts[0].result.shape)
        for part in parts:
            rows = self._tall[part.row_range.rows]
            check_product(part, rows, rows)
            total += part.result
        return total


class Rotation(ByRows[Array]):
    """Asks for tall · small."""

    def __init__(self, tall: Array, small: Array, placement: Placement) -> None:
        super().__init__(tall, placement)
        self._small = np.ascontiguousarray(small)

    def request(self, slot: Slot, row_range: RowRange) -> Request:
        rows, width = self._tall[row_range.rows], self._small.shape[1]
        # A matrix that is stored by column, as a basis is, is sent transposed to spare reordering
        # it.
        is_by_column = rows.strides[0] < rows.strides[1]
        operands = {
            "left": streamed(rows.T if is_by_column else rows, rows.dtype),
            "right": self._small,
        }
        kernel, work = Product(transpose=is_by_column), self._work(rows.size * width)
        return Request(slot, kernel, (), operands, (len(rows), width), work)

    def join(self, parts: list[RangeResult]) -> Array:
        for part in parts:
            check_product(part, self._tall[part.row_range.rows].T, self._small)
        return np.concatenate([part.result for part in parts])


def check_product(part: RangeResult, a: Array, b: Array) -> None:
    """Reject an answer that is not AᵀB."""
    check = FreivaldsCheck(a.shape, norm(a), lambda y: a @ y.astype(a.dtype), len(a))
    if not check.discrepancy(b, part.result) <= 1:
        part.attempt.reject()
