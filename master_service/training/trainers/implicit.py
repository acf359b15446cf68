"""Trains the `implicit` objective."""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.objectives.implicit import Implicit
from common.messages import Solve
from master_service.cluster.schemes.factor import Factor
from master_service.training.context import Context, Trained
from master_service.training.solvers.algebra import whitening
from master_service.training.trainers.per_row import alternate

# Counts are heavy-tailed if the largest is this many times the mean, and gets this much confidence.
_HEAVY_TAIL, _HEAVY_CONFIDENCE = 10, 100


def train_implicit(objective: Implicit, context: Context) -> Trained:
    trained = alternate(_Rows(objective, context.plan.precision), context)
    summary = context.data.summary
    most = max(-summary.lowest, summary.highest)
    is_heavy = objective.alpha * most > _HEAVY_CONFIDENCE and most > _HEAVY_TAIL * abs(summary.mean)
    if is_heavy and not objective.binary and not trained.converged:
        context.progress.note(
            f"it has not converged: values up to {most:g}, against a mean of {summary.mean:.3g}, "
            "let a few entries rule the loss; set transform=log, or let `coded-als tune` choose"
        )
    return trained


class _Rows:
    """The problem of each row under `implicit`.

    All rows share the term YᵀY + λI, for the fixed factor Y. In a basis where that is the identity
    they need no d×d product, and conjugate gradients converge in a step or two. That basis is one
    of eigenvectors, so a penalty that grows with the row's count stays diagonal in it.
    """

    def __init__(self, objective: Implicit, precision: str) -> None:
        self._objective, self._precision, self.width = objective, precision, objective.rank
        self.regularization, self.unit = objective.penalty, 1.0
        self.kernel = Solve(
            steps=objective.gradient_steps, alpha=objective.alpha, gram_rows=self.width
        )

    def arrays(self, fixed: Factor) -> dict[str, Array]:
        shared = fixed.gram + self._objective.penalty * np.eye(self.width)
        white, back = whitening(shared, self._precision)
        per_entry = self._objective.entry_regularization * np.sum(white**2, axis=0)
        arrays = {"white": white, "back": back, "flat": np.ones(self.width), "per_entry": per_entry}
        return {name: array.astype(self._precision) for name, array in arrays.items()}

    def penalty(self, vectors: Array, counts: Array) -> float:
        penalties = self._objective.penalty + self._objective.entry_regularization * counts
        return float(np.vecdot(vectors, vectors).astype(float) @ penalties)
