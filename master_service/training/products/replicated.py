"""DB as a round on replicated blocks of R's rows."""

import numpy as np

from coded_als.api import Plan
from coded_als.internal.arrays import Array
from coded_als.internal.ratings import Matrix
from common.messages import Gram
from master_service.cluster.schemes.replicated import Replicated
from master_service.cluster.team import Team
from master_service.training.products.local import Products


class ReplicatedProducts(Products):
    """DB is the sum of Rᵢᵀ(RᵢB) over blocks of rows Rᵢ, so D is never formed."""

    def __init__(self, r: Matrix, team: Team, plan: Plan) -> None:
        super().__init__(r, plan.precision)
        self._rows = Replicated(
            "R", r if isinstance(r, np.ndarray) else r.tocsr(), plan.precision, team
        )

    def db(self, b: Array) -> Array:
        operands = {"B": b.astype(self.precision, copy=False)}
        first, *rest = self._rows.run("DB", Gram(), lambda _: (operands, b.shape))
        return sum(rest, first)
