"""The `explicit` objective: predict the ratings that were given, and ignore absent cells."""

from dataclasses import dataclass

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.objectives.base import Objective, TrainedItems, UserEquations

_STAR_DEVIATION = 1.05  # of the ratings in MovieLens, in stars


def star_size(values: Array, lowest: float, highest: float) -> float:
    """Return how much of these ratings' scale is worth one star of five. For stars it is 1.

    Ratings with 3 to 5 equal steps count as whole stars, and those with 6 to 10 as half stars.
    Fewer steps span four stars. Any others are measured by their spread.
    """
    span = highest - lowest
    if not span:
        return 1.0
    sample = (values.astype(float) - lowest) / span
    for steps in range(1, 11):
        if np.abs(sample * steps - np.round(sample * steps)).max() < 1e-3:
            return span / (4 if steps < 3 else steps if steps <= 5 else steps / 2)
    return span * float(sample.std()) / _STAR_DEVIATION or span / 4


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
    default_regularization = 0.15  # for stars; other scales are trained as stars, by `star_size`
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
        """Return the items' factors, with a last coordinate of 1 that meets the user's bias."""
        factors = super().item_vectors(items, rows)
        return np.column_stack([factors, np.ones(len(rows))]) if self.biases else factors

    def user_equations(self, items: TrainedItems, rows: Array, values: Array) -> UserEquations:
        vectors = self.item_vectors(items, rows)
        penalties = np.full(vectors.shape[1], self.penalty * len(rows))
        penalties[self.rank :] = self.bias_regularization
        mean = items.mean_rating if self.biases else 0.0
        targets = values - mean - items.biases[rows]
        normal = vectors.T @ vectors + np.diag(penalties)
        return UserEquations(normal, targets, mean, self.nonnegative)
