"""The `explicit` objective: predict the ratings that were given, and ignore absent cells."""

from dataclasses import dataclass

import numpy as np

from coded_als.base.arrays import Array
from coded_als.solvers.objective import Objective, TrainedItems, UserEquations


@dataclass(frozen=True)
class Explicit(Objective):
    """Σ (r − mean − a − b − uᵀv)² over the entries, + λ·count·‖u‖² + β·a² for each user and item.

    a and b are the biases, and β is `bias_regularization`.
    """

    biases: bool
    bias_regularization: float
    nonnegative: bool
    inner_steps: int | None

    name = "explicit"
    default_regularization = 0.15  # for stars; other scales are trained as if they were
    searched = "regularization", "bias_regularization"
    is_linear = False
    predicts_ratings = True

    @property
    def gradient_steps(self) -> int | None:
        return None if self.nonnegative else self.inner_steps or 3

    def objection(self) -> str | None:
        if self.binary:
            return "binary would leave explicit nothing to predict; use implicit or full"
        return None

    def notes(self) -> list[str]:
        if self.nonnegative and self.inner_steps:
            return ["inner_steps has no effect with nonnegative, which solves each row in full"]
        return []

    def item_vectors(self, items: TrainedItems, rows: Array) -> Array:
        """Return the items' factors, with a last coordinate of 1 to multiply the user's bias."""
        factors = super().item_vectors(items, rows)
        return np.column_stack([factors, np.ones(len(rows))]) if self.biases else factors

    def user_equations(
        self, items: TrainedItems, rows: Array, values: Array, weights: Array
    ) -> UserEquations:
        vectors = self.item_vectors(items, rows)
        penalties = np.full(vectors.shape[1], self.penalty * weights.sum())
        penalties[self.rank :] = self.bias_regularization
        mean = items.mean_rating if self.biases else 0.0
        targets = weights * (values - mean - items.biases[rows])
        normal = (vectors.T * weights) @ vectors + np.diag(penalties)
        return UserEquations(normal, targets, mean, self.nonnegative)
