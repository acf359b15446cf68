"""DB as a round on coded shares of D."""

from functools import cached_property

from coded_als.api import Plan
from coded_als.internal.arrays import Array
from coded_als.internal.codes.entangled import EntangledCode
from coded_als.internal.ratings import Matrix
from master_service.cluster.schemes.coded import CodedDemand
from master_service.cluster.schemes.operands import Left, Operand, UnformedGram
from master_service.cluster.seats import Seating
from master_service.cluster.team import Team
from master_service.training.products.gram import form_gram
from master_service.training.products.local import Products


class CodedProducts(Products):
    """Codes DB alone. The other products cost the master about what encoding them would."""

    def __init__(self, r: Matrix, team: Team, plan: Plan) -> None:
        super().__init__(r, plan.precision)
        self._team = team
        self._unformed = UnformedGram("D", r, plan.precision)
        self._d(plan)

    def db(self, b: Array) -> Array:
        right = Operand("B", b.astype(self.precision, copy=False), held=False)

        def demand(seating: Seating) -> CodedDemand:
            code = EntangledCode(seating.plan.p, 1, seating.plan.r)
            return CodedDemand(seating, code, self._d(seating.plan), right)

        return self._team.run("DB", demand)

    def _d(self, plan: Plan) -> Left:
        return self._unformed if plan.shares_built_by == "workers" else self._formed

    @cached_property
    def _formed(self) -> Operand:
        return Operand("D", form_gram(self.r, self.precision))
