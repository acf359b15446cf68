"""Trains the `implicit` objective."""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.objectives.implicit import Implicit
from common.messages import Solve
from master_service.cluster.schemes.exchange import Factor
from master_service.training.context import Context, Trained
from master_service.training.solvers.algebra import whitening
from master_service.training.trainers.per_row import alternate


def train_implicit(objective: Implicit, context: Context) -> Trained:
    return alternate(_Rows(objective, context.plan.precision), context)


class _Rows:
    """The problem of each row under `implicit`.

    All rows share the term YᵀY + λI, for the fixed factor Y. In a basis where that is the identity
    they need no d×d product, and conjugate gradients converge in a step or two.
    """

    def __init__(self, objective: Implicit, precision: str) -> None:
        self._objective, self._precision, self.width = objective, precision, objective.rank
        self.kernel = Solve(
            steps=objective.gradient_steps, alpha=objective.alpha, gram_rows=self.width
        )

    def arrays(self, fixed: Factor) -> dict[str, Array]:
        shared = fixed.gram + self._objective.penalty * np.eye(self.width)
        white, back = whitening(shared, self._precision)
        arrays = {
            "white": white,
            "back": back,
            "flat": np.ones(self.width),
            "per_entry": np.zeros(self.width),
        }
        return {name: array.astype(self._precision) for name, array in arrays.items()}

    def penalty(self, vectors: Array, counts: Array) -> float:
        return self._objective.penalty * float(np.vecdot(vectors, vectors).sum(dtype=float))
