"""The ranker of a learnt model: a small neural network that scores a candidate by its features."""

from typing import NamedTuple, Self

import numpy as np

from coded_als.base.arrays import Array
from coded_als.kernels.candidates import scale_features
from coded_als.kernels.compiled import call


class Scaler(NamedTuple):
    """Brings features to one scale: a signed logarithm over a typical size, then standardised."""

    sizes: Array
    means: Array
    deviations: Array
    # The range of the inputs in training. The ranker knows nothing of what lies beyond it.
    lows: Array
    highs: Array

    @classmethod
    def plain(cls, sizes: Array) -> Self:
        """Return the scaler that only takes the logarithms."""
        ones = np.ones(len(sizes), np.float32)
        return cls(sizes.astype(np.float32), 0 * ones, ones, -np.inf * ones, np.inf * ones)

    def __call__(self, features: Array) -> Array:
        """Return the inputs for features × candidates."""
        inputs = np.empty(features.shape, np.float32)
        call(scale_features, np.ascontiguousarray(features), np.array(self, np.float32), inputs)
        return inputs


class Ranker(NamedTuple):
    """One hidden layer of rectified units, beside a linear term that starts as a simple rule."""

    scaler: Scaler
    linear: Array
    hidden: Array  # units × features
    biases: Array
    outputs: Array

    def scores(self, inputs: Array) -> Array:
        """Return a score for each column of the scaler's result."""
        units = self.hidden @ inputs
        units += self.biases[:, None]
        return np.asarray(self.outputs @ np.maximum(units, 0, out=units) + self.linear @ inputs)

    def parts(self, inputs: Array) -> tuple[float, Array]:
        """Return the score of an average candidate, and what each of one candidate's inputs adds.

        Each unit's change from the average is shared among the inputs as they brought it about.
        """
        pulls, usual = self.hidden * inputs.astype(float), np.maximum(self.biases, 0)
        changes = pulls.sum(axis=1)
        slopes = (np.maximum(self.biases + changes, 0) - usual) / np.where(changes, changes, 1)
        return float(self.outputs @ usual), (self.outputs * slopes) @ pulls + self.linear * inputs

    def packed(self) -> Array:
        """Return all weights as one matrix: a row for each vector or unit, and two more columns."""
        vectors = np.pad(np.vstack([*self.scaler, self.linear]), ((0, 0), (0, 2)))
        units = np.column_stack([self.hidden, self.biases, self.outputs])
        return np.vstack([vectors, units], dtype=np.float32)

    @classmethod
    def unpacked(cls, matrix: Array) -> Self:
        vectors, units = np.split(matrix, [len(Scaler._fields) + 1])
        *scaler, linear = vectors[:, :-2].copy()
        return cls(Scaler(*scaler), linear, units[:, :-2].copy(), *units[:, -2:].T.copy())
