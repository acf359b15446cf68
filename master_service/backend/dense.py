"""Dense algebra as rounds, where the planner finds that faster than the master.

Each worker is sent some rows of a tall matrix with its task, and keeps nothing. So a late worker's
rows go to another, and a lost one costs nothing else.
"""

from typing import TypeVar

import numpy as np

from coded_als.base.arrays import Array
from common.messages import Product
from master_service.cluster.schemes.blocks import Blocks, Stretch, streamed
from master_service.cluster.schemes.checks import FreivaldsCheck, norm
from master_service.cluster.schemes.replicated import ReplicatedDemand, StretchResult
from master_service.cluster.seats import Ask, Seat, Seating

_Result = TypeVar("_Result")


class ByRows(ReplicatedDemand[_Result]):
    """Base of the demands that send each worker a stretch of a dense matrix's rows."""

    def __init__(self, tall: Array, seating: Seating) -> None:
        super().__init__(Blocks(np.arange(len(tall) + 1) * tall.shape[1], seating.plan), seating)
        self._tall = tall

    def _work(self, multiplications: float) -> float:
        """Return the work in the planner's unit, which is a multiplication in float64."""
        return multiplications * self._tall.itemsize / 8


class GramDemand(ByRows[Array]):
    """Asks for tallᵀ · tall, as the sum of the stretches' Gram matrices."""

    def ask(self, seat: Seat, stretch: Stretch) -> Ask:
        rows, width = self._tall[stretch.rows], self._tall.shape[1]
        kernel, operands = Product(right="left"), {"left": streamed(rows, rows.dtype)}
        return Ask(seat, kernel, (), operands, (width, width), self._work(rows.size * width))

    def join(self, parts: list[StretchResult]) -> Array:
        total = np.zeros(parts[0].result.shape)
        for part in parts:
            rows = self._tall[part.stretch.rows]
            check_product(part, rows, rows)
            total += part.result
        return total


class Rotation(ByRows[Array]):
    """Asks for tall · small."""

    def __init__(self, tall: Array, small: Array, seating: Seating) -> None:
        super().__init__(tall, seating)
        self._small = np.ascontiguousarray(small)

    def ask(self, seat: Seat, stretch: Stretch) -> Ask:
        rows, width = self._tall[stretch.rows], self._small.shape[1]
        # A matrix that is stored by column, as a basis is, goes transposed, which spares a shuffle.
        is_by_column = rows.strides[0] < rows.strides[1]
        operands = {
            "left": streamed(rows.T if is_by_column else rows, rows.dtype),
            "right": self._small,
        }
        kernel, work = Product(transpose=is_by_column), self._work(rows.size * width)
        return Ask(seat, kernel, (), operands, (len(rows), width), work)

    def join(self, parts: list[StretchResult]) -> Array:
        for part in parts:
            check_product(part, self._tall[part.stretch.rows].T, self._small)
        return np.concatenate([part.result for part in parts])


def check_product(part: StretchResult, a: Array, b: Array) -> None:
    """Reject an answer that is not AᵀB."""
    check = FreivaldsCheck(a.shape, norm(a), lambda y: a @ y.astype(a.dtype), len(a))
    if not check.discrepancy(b, part.result) <= 1:
        part.attempt.reject()
