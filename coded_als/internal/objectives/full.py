"""The `full` objective: a weighted low-rank approximation of the whole matrix."""

from dataclasses import dataclass

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.objectives.base import Objective, TrainedItems, UserEquations


@dataclass(frozen=True)
class Full(Objective):
    """Σ weight·(r − uᵀv)² over all cells, an absent one being 0, + λ(‖U‖² + ‖V‖²).

    A cell's weight is its user's count to the power −2·user_damping, times the same for its item.
    """

    user_damping: float
    item_damping: float

    name = "full"
    default_regularization = 0.0
    is_linear = True
    predicts_ratings = False

    def user_equations(self, items: TrainedItems, rows: Array, values: Array) -> UserEquations:
        normal = items.gram(self.item_damping) + self.penalty * np.eye(self.rank)
        return UserEquations(normal, values * items.weights(self.item_damping, rows))
