"""The protocol of Wang et al., "Coded Alternating Least Squares", step for step."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from coded_als.base.arrays import Array
from coded_als.codes.entangled import EntangledCode
from coded_als.data.ratings import Matrix
from coded_als.solvers.backend import Products
from master_service.cluster.coordinator import Coordinator
from master_service.cluster.schemes.entangled import EntangledRound, Operand
from master_service.cluster.values import Placement


class PaperProducts(Products):
    """Every product is a round with a code of its own, as in the paper; h is the plan's p = r.

    All of these codes fold B, and E, into the same sum of h row blocks. So a worker receives each
    once and uses it in every step that follows, or receives it late if it missed a step.
    """

    def __init__(self, tall: Matrix, precision: str, coordinator: Coordinator) -> None:
        self.r = r = _dense(tall, precision)
        self.precision = precision
        self._coordinator = coordinator
        self._held: dict[str, tuple[Array, Operand]] = {}
        left, right = Operand("R-left", r), Operand("R-right", r)
        self._d = Operand(
            "D",
            _dense(self._run("RᵀR", lambda h: EntangledCode(p=h, q=h, r=1), left, right), r.dtype),
        )
        coordinator.drop_share(left.name)
        coordinator.drop_share(right.name)

    def db(self, b: Array) -> Array:
        return self._run("DB", lambda h: EntangledCode(p=h, q=1, r=h), self._d, self._hold("B", b))

    def btb(self, b: Array) -> Array:
        return self._run(
            "BᵀB", lambda h: EntangledCode(p=1, q=1, r=h), self._hold("B", b), self._hold("B", b)
        )

    def bte(self, b: Array, e: Array) -> Array:
        return self._run(
            "BᵀE", lambda h: EntangledCode(p=1, q=1, r=h), self._hold("B", b), self._hold("E", e)
        )

    def eg(self, e: Array, g: Array) -> Array:
        return self._times_square("EG", self._hold("E", e), g)

    def bf(self, b: Array, square: Array) -> Array:
        return self._times_square("BF⁻¹", self._hold("B", b), square)

    def rh(self, matrix_h: Array, /) -> Array:
        self._coordinator.drop_share("D")
        left, right = Operand("R", np.asarray(self.r)), self._sent("H", matrix_h)
        return self._run("RH", lambda h: EntangledCode(p=h, q=1, r=h), left, right, transpose=False)

    def _times_square(self, product: str, tall: Operand, square: Array) -> Array:
        right = self._sent("G", square)
        return self._run(
            product, lambda h: EntangledCode(p=h, q=1, r=1), tall, right, transpose=False
        )

    def _sent(self, name: str, matrix: Array) -> Operand:
        return Operand(name, _dense(matrix, self.precision), held=False)

    def _hold(self, name: str, matrix: Array) -> Operand:
        """Return a held operand, whose version changes only when the solver passes a new array."""
        source, operand = self._held.get(name, (None, None))
        if operand is None or source is not matrix:
            version = operand.version + 1 if operand else 0
            operand = Operand(name, _dense(matrix, self.precision), version=version)
            self._held[name] = matrix, operand
        return operand

    def _run(
        self,
        product: str,
        code_for: Callable[[int], EntangledCode],
        left: Operand,
        right: Operand,
        *,
        transpose: bool = True,
    ) -> Array:
        def make_round(placement: Placement) -> EntangledRound:
            code = code_for(placement.plan.p)
            return EntangledRound(placement, code, left, right, transpose=transpose)

        return self._coordinator.run(product, make_round).astype(np.float64, copy=False)


def _dense(matrix: Any, precision: DTypeLike) -> Array:
    values = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return np.ascontiguousarray(values, precision)
