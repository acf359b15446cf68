"""The `implicit` objective, of Hu, Koren and Volinsky: values are confidence, not ratings."""

from dataclasses import dataclass

import numpy as np

from coded_als.base.arrays import Array
from coded_als.solvers.objective import Objective, TrainedItems, UserEquations


@dataclass(frozen=True)
class Implicit(Objective):
    """Σ c·(p − uᵀv)² over all cells + λ(‖U‖² + ‖V‖²), with c = 1 + alpha·|r| and p = [r > 0].

    A user's or an item's λ grows by `entry_regularization` for each of its entries.
    """

    alpha: float
    entry_regularization: float
    inner_steps: int | None
    popularity: float

    name = "implicit"
    default_regularization = 20.0
    searched = "binary", "transform", "regularization", "entry_regularization", "alpha"
    is_linear = False
    predicts_ratings = False
    is_whitened = True

    @property
    def gradient_steps(self) -> int:
        return self.inner_steps or 1

    def user_equations(
        self, items: TrainedItems, rows: Array, values: Array, weights: Array
    ) -> UserEquations:
        vectors, extra = self.item_vectors(items, rows), self.alpha * np.abs(values) * weights
        penalty = self.penalty + self.entry_regularization * weights.sum()
        normal = items.gram + penalty * np.eye(self.rank) + (vectors.T * extra) @ vectors
        return UserEquations(normal, (weights + extra) * (values > 0))
