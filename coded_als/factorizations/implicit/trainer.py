"""Trains the `implicit` objective."""

import numpy as np

from coded_als.base.arrays import Array
from coded_als.factorizations.implicit import Implicit
from coded_als.kernels.method import Method
from coded_als.solvers.algebra import whitening
from coded_als.solvers.alternation import alternate
from coded_als.solvers.backend import Vectors
from coded_als.solvers.context import Context, Trained
from coded_als.solvers.row_check import Terms

# Counts are heavy-tailed if the largest is this many times the mean, and gets this much confidence.
_HEAVY_TAIL, _HEAVY_CONFIDENCE = 10, 100


def train(context: Context[Implicit]) -> Trained:
    objective = context.objective
    trained = alternate(ConfidenceProblem(objective, context.backend.precision), context)
    summary = context.data.summary
    most = max(-summary.lowest, summary.highest)
    is_heavy = objective.alpha * most > _HEAVY_CONFIDENCE and most > _HEAVY_TAIL * abs(summary.mean)
    if is_heavy and not objective.binary and not trained.converged:
        context.progress.note(
            f"it has not converged: values up to {most:g}, against a mean of {summary.mean:.3g}, "
            "let a few entries rule the loss; set transform=log, or let `coded-als tune` choose"
        )
    return trained


class ConfidenceProblem:
    """The problem of each row under `implicit`.

    All rows share the term YᵀY + λI, for the fixed factor Y. In a basis where that is the identity
    they need no d×d product, and conjugate gradients converge in a step or two. That basis is one
    of eigenvectors, so a penalty that grows with the row's count stays diagonal in it.
    """

    def __init__(self, objective: Implicit, precision: str) -> None:
        self._objective, self._precision, self.width = objective, precision, objective.rank
        self.regularization, self.unit = objective.penalty, 1.0
        self.method = Method(
            values="confidences", alpha=objective.alpha, steps=objective.gradient_steps
        )
        penalties = objective.penalty, objective.entry_regularization
        self.penalties = np.outer(penalties, np.ones(self.width))

    def arrays(self, fixed: Vectors) -> dict[str, Array]:
        shared = fixed.gram + self._objective.penalty * np.eye(self.width)
        white, back = whitening(shared, self._precision)
        per_entry = self._objective.entry_regularization * np.sum(white**2, axis=0)
        return {"white": white, "back": back, "flat": np.ones(self.width), "per_entry": per_entry}

    def terms(self, fixed: Array, values: Array) -> Terms:
        """Return what each entry adds to the shared term, which counts its cell as a 0."""
        weights = self._objective.alpha * np.abs(values)
        targets = (1 + weights) * (values > 0)
        return Terms(fixed, weights, targets, targets, np.zeros(1))
