"""Trains the `explicit` objective."""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.objectives.explicit import Explicit
from common.messages import Solve
from master_service.training.context import Context, Trained
from master_service.training.trainers.per_row import Side, alternate


def train_explicit(objective: Explicit, context: Context) -> Trained:
    return alternate(_HalfSteps(objective, context.data.mean), context)


class _HalfSteps:
    """Solves one side of `explicit` against the other.

    With biases, a vector's last coordinate is its bias, and meets a 1 on the other side.
    """

    def __init__(self, objective: Explicit, mean: float) -> None:
        self._rank, self.width = objective.rank, objective.rank + objective.biases
        self.mean, self.nonnegative = mean if objective.biases else 0.0, objective.nonnegative
        self._kernel = Solve(
            regularization=objective.penalty,
            steps=objective.steps,
            bias_regularization=objective.bias_regularization if objective.biases else None,
            nonnegative=objective.nonnegative,
        )

    def half_step(self, side: Side, guess: Array, fixed: Array) -> tuple[Array, float]:
        offsets = fixed[:, self._rank :].sum(axis=1) + self.mean
        fixed = fixed.copy()
        fixed[:, self._rank :] = 1
        return side.solve(self._kernel, fixed, offsets, guess)

    def penalty(self, side: Side, vectors: Array) -> float:
        factors, biases = vectors[:, : self._rank], vectors[:, self._rank :].astype(float)
        weighted = float(np.vecdot(factors, factors).astype(float) @ side.counts)
        squares = float(np.vdot(biases, biases))
        return (
            self._kernel.regularization * weighted
            + (self._kernel.bias_regularization or 0) * squares
        )
