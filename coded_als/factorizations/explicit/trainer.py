"""Trains the `explicit` objective."""

import numpy as np

from coded_als.base.arrays import Array
from coded_als.factorizations.explicit import Explicit
from coded_als.kernels.method import Method
from coded_als.solvers.alternation import alternate
from coded_als.solvers.backend import Vectors
from coded_als.solvers.context import Context, Trained
from coded_als.solvers.prepared import Prepared
from coded_als.solvers.row_check import Terms

_SAMPLE = 100_000  # ratings; enough to show their steps, and their spread to a quarter of a percent
_LARGEST_STAR = 1e12  # the limit of the option `regularization`, since λ is scaled by the star
_STAR_DEVIATION = 1.05  # of the ratings in MovieLens, in stars


def train(context: Context[Explicit]) -> Trained:
    objective, summary = context.objective, context.data.summary
    star = one_star(context.data)
    if star == _LARGEST_STAR:
        context.progress.note(
            f"the ratings range from {summary.lowest:g} to {summary.highest:g}, which is more "
            "than any regularization can match; drop any wrong ones, or scale them down"
        )
    # The default λ suits stars, so unless λ is given the ratings are scaled to stars for training.
    unit = star if objective.regularization is None else 1.0
    return alternate(RatingProblem(objective, summary.mean / unit, unit), context)


def one_star(data: Prepared) -> float:
    """Return `star_size` of the training ratings, from a sample of them."""
    sample = data.value_map(data.values[:: 1 + len(data.values) // _SAMPLE])
    return min(star_size(sample, data.summary.lowest, data.summary.highest), _LARGEST_STAR)


def star_size(values: Array, lowest: float, highest: float) -> float:
    """Return the difference in these ratings that equals one star of five. For stars it is 1.

    Ratings with 3 to 5 equal steps count as whole stars, and those with 6 to 10 as half stars.
    With 1 or 2 steps, the whole range counts as four stars. Any others go by their deviation.
    """
    span = highest - lowest
    if not span:
        return 1.0
    sample = (values.astype(float) - lowest) / span
    for steps in range(1, 11):
        if np.abs(sample * steps - np.round(sample * steps)).max() < 1e-3:
            return span / (4 if steps < 3 else steps if steps <= 5 else steps / 2)
    return span * float(sample.std()) / _STAR_DEVIATION or span / 4


class RatingProblem:
    """The problem of each row under `explicit`. Any bias is a vector's last coordinate."""

    def __init__(self, objective: Explicit, mean: float, unit: float) -> None:
        self.regularization, self.unit = objective.penalty, unit
        rank, self.width = objective.rank, objective.rank + objective.biases
        self.method = Method(
            steps=objective.gradient_steps or 1,
            mean=mean if objective.biases else 0,
            has_bias=objective.biases,
            nonnegative=objective.nonnegative,
        )
        self.penalties = flat, per_entry = np.zeros((2, self.width))
        flat[rank:], per_entry[:rank] = objective.bias_regularization, objective.penalty

    def arrays(self, fixed: Vectors) -> dict[str, Array]:
        return {"flat": self.penalties[0], "per_entry": self.penalties[1]}

    def terms(self, fixed: Array, values: Array) -> Terms:
        """Return the terms of (r − mean − the other side's bias − y·x)² for each rating r."""
        offsets = np.full(len(values), self.method.mean)
        if self.method.has_bias:
            offsets += fixed[:, -1]
            fixed = fixed.copy()
            fixed[:, -1] = 1
        targets = values - offsets
        rounded = np.abs(values) + np.abs(offsets) + abs(self.method.mean)
        return Terms(fixed, np.ones(len(values)), targets, targets**2, rounded)
