"""The paper's protocol, step for step."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from coded_als.api import Plan
from coded_als.internal.arrays import Array
from coded_als.internal.codes.entangled import EntangledCode
from coded_als.internal.ratings import Matrix
from master_service.cluster.schemes.coded import CodedDemand
from master_service.cluster.schemes.operands import Operand
from master_service.cluster.seats import Seating
from master_service.cluster.team import Team
from master_service.training.products.local import Products


class PaperProducts(Products):
    """Every product is a round with a code of its own, as in the paper; h is the plan's p = r.

    All of these codes fold B, and E, into the same sum of h row blocks. So a worker receives each
    once and uses it in every step that follows, or receives it late if it missed a step.
    """

    def __init__(self, r: Matrix, team: Team, plan: Plan) -> None:
        super().__init__(r := _dense(r, plan.precision), plan.precision)
        self._team = team
        self._held: dict[str, tuple[Array, Operand]] = {}
        left, right = Operand("R-left", r), Operand("R-right", r)
        self._d = Operand("D", _dense(self._run("RᵀR", lambda h: (h, h, 1), left, right), r.dtype))
        team.drop_share(left.name)
        team.drop_share(right.name)

    def db(self, b: Array) -> Array:
        return self._run("DB", lambda h: (h, 1, h), self._d, self._hold("B", b))

    def btb(self, b: Array) -> Array:
        return self._run("BᵀB", lambda h: (1, 1, h), self._hold("B", b), self._hold("B", b))

    def bte(self, b: Array, e: Array) -> Array:
        return self._run("BᵀE", lambda h: (1, 1, h), self._hold("B", b), self._hold("E", e))

    def eg(self, e: Array, g: Array) -> Array:
        return self._mix("EG", self._hold("E", e), g)

    def bf(self, b: Array, f_inverse: Array) -> Array:
        return self._mix("BF⁻¹", self._hold("B", b), f_inverse)

    def rh(self, h: Array) -> Array:
        self._team.drop_share("D")
        left, right = Operand("R", np.asarray(self.r)), self._sent("H", h)
        return self._run("RH", lambda h: (h, 1, h), left, right, transpose=False)

    def _mix(self, product: str, tall: Operand, square: Array) -> Array:
        right = self._sent("G", square)
        return self._run(product, lambda h: (h, 1, 1), tall, right, transpose=False)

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
        parts: Callable[[int], tuple[int, int, int]],
        left: Operand,
        right: Operand,
        *,
        transpose: bool = True,
    ) -> Array:
        def demand(seating: Seating) -> CodedDemand:
            code = EntangledCode(*parts(seating.plan.p))
            return CodedDemand(seating, code, left, right, transpose=transpose)

        return self._team.run(product, demand).astype(np.float64, copy=False)


def _dense(matrix: Any, precision: DTypeLike) -> Array:
    values = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return np.ascontiguousarray(values, precision)
