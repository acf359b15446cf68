"""Trains the `implicit` objective."""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.objectives.implicit import Implicit
from common.messages import Solve
from master_service.training.context import Context, Trained
from master_service.training.solvers.algebra import whitening
from master_service.training.trainers.per_row import Side, alternate


def train_implicit(objective: Implicit, context: Context) -> Trained:
    return alternate(_HalfSteps(objective), context)


class _HalfSteps:
    """Solves one side of `implicit` against the other."""

    def __init__(self, objective: Implicit) -> None:
        self.width, self.mean, self.nonnegative = objective.rank, 0.0, False
        self._regularization = objective.penalty
        self._kernel = Solve(regularization=1, steps=objective.steps, alpha=objective.alpha)

    def half_step(self, side: Side, guess: Array, fixed: Array) -> tuple[Array, float]:
        """The side's new vectors, and the loss without the other side's penalty.

        All rows share the term YᵀY + λI. In a basis where that is the identity they need no d×d
        product, and conjugate gradients converge in a step or two.
        """
        gram = (fixed.T @ fixed).astype(float) + self._regularization * np.eye(self.width)
        white, back = (m.astype(fixed.dtype) for m in whitening(gram, fixed.dtype.name))
        offsets = np.zeros(len(fixed), fixed.dtype)
        solved, loss = side.solve(self._kernel, fixed @ white, offsets, guess @ back)
        return solved @ white.T, loss

    def penalty(self, side: Side, vectors: Array) -> float:
        return self._regularization * float(np.vecdot(vectors, vectors).sum(dtype=float))
