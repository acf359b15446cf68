"""The `full` objective: a weighted low-rank approximation of the whole matrix."""

from dataclasses import dataclass

import numpy as np

from coded_als.base.arrays import Array
from coded_als.solvers.objective import Objective, TrainedItems, UserEquations


@dataclass(frozen=True)
class Full(Objective):
    """Σ weight·(r − uᵀv)² over all cells, an absent one being 0, + λ(‖U‖² + ‖V‖²).

    A cell's weight is its user's count to the power −2·user_damping, times the same for its item.
    With a `spectral_power` γ, each singular value σ of the optimum is then multiplied by (σ/σ₁)^γ.
    """

    user_damping: float
    item_damping: float
    spectral_power: float
    transitions: float
    popularity: float

    name = "full"
    default_regularization = 0.0
    searched = (
        *("binary", "transform", "user_damping", "item_damping", "spectral_power"),
        *("popularity", "recency", "transitions"),
    )
    is_linear = True
    predicts_ratings = False

    def spectral_filter(self, sigma: Array) -> Array:
        """Return what each of these descending singular values is multiplied by."""
        return np.asarray((sigma / (sigma.max(initial=0) or 1)) ** self.spectral_power)

    def user_equations(
        self, items: TrainedItems, rows: Array, values: Array, weights: Array
    ) -> UserEquations:
        # The factors are balanced, so their weighted Gram matrix is diagonal, and holds the
        # singular values times `spectral_filter`. A user who was fitted against those would cancel
        # the filter, so the unfiltered values are recovered first.
        filtered = items.squares(self.item_damping)
        largest = filtered.max() or 1
        sigma = largest * (filtered / largest) ** (1 / (1 + self.spectral_power))
        targets = weights * values * items.weights(self.item_damping, rows)
        return UserEquations(sigma + self.penalty, targets)
