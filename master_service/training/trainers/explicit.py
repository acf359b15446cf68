"""Trains the `explicit` objective."""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.objectives.explicit import Explicit, star_size
from common.messages import Solve
from master_service.cluster.schemes.factor import Factor
from master_service.training.context import Context, Trained
from master_service.training.prepare import Prepared
from master_service.training.trainers.per_row import alternate

_SAMPLE = 100_000  # ratings; enough to show their steps, and their spread to a quarter of a percent


def train_explicit(objective: Explicit, context: Context) -> Trained:
    # The default λ suits stars, so without another the ratings are trained as if they were stars.
    unit = one_star(context.data) if objective.regularization is None else 1.0
    problem = _Rows(objective, context.data.summary.mean / unit, unit, context.plan.precision)
    return alternate(problem, context)


def one_star(data: Prepared) -> float:
    """Return how much of the training ratings' scale is worth one star."""
    sample = data.value_map(data.values[:: 1 + len(data.values) // _SAMPLE])
    return star_size(sample, data.summary.lowest, data.summary.highest)


class _Rows:
    """The problem of each row under `explicit`. With biases, a vector's last coordinate is one."""

    def __init__(self, objective: Explicit, mean: float, unit: float, precision: str) -> None:
        self.regularization, self.unit = objective.penalty, unit
        rank, self.width = objective.rank, objective.rank + objective.biases
        self.kernel = Solve(
            steps=objective.gradient_steps or 1,
            mean=mean if objective.biases else 0,
            has_bias=objective.biases,
            nonnegative=objective.nonnegative,
        )
        # A coordinate's penalty is flat + per_entry · the row's count.
        self._flat, self._per_entry = np.zeros((2, self.width), precision)
        self._flat[rank:], self._per_entry[:rank] = objective.bias_regularization, objective.penalty

    def arrays(self, fixed: Factor) -> dict[str, Array]:
        return {"flat": self._flat, "per_entry": self._per_entry}

    def penalty(self, vectors: Array, counts: Array) -> float:
        squares = np.square(vectors)
        return float(
            (squares @ self._flat).sum(dtype=float)
            + (squares @ self._per_entry) @ counts.astype(float)
        )
