"""Fits one user to the trained items: the half-step that training would take for them.

Under every objective the user's vector x solves A x = Σ t·y over their history, where y is an
item's vector and t its target. So an item's score yᵀx splits into one part for each entry.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coded_als._model.parts import Array, Parts


@dataclass(frozen=True)
class Fit:
    factors: Array
    bias: float
    offset: float  # the part of the bias that is the mean rating
    parts: Array  # a row for each entry; they add up to the factors and the rest of the bias


class FoldIn:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._options = parts, parts.training.options

    def fit(self, items: Array, values: Array) -> Fit:
        options, rank = self._options, self._options.rank
        values = np.ones(len(items)) if options.binary else values.astype(float)
        vectors = self.vectors(items)
        offset = self._parts.training.mean if vectors.shape[1] > rank else 0.0
        if options.objective == "explicit":
            penalty = np.full(vectors.shape[1], (options.regularization or 0) * len(items))
            penalty[rank:] = options.bias_regularization
            normal = vectors.T @ vectors + np.diag(penalty)
            targets = values - offset - self._parts.item_biases[items]
        elif options.objective == "implicit":
            extra = options.alpha * np.abs(values)
            normal = self._gram + (vectors.T * extra) @ vectors
            targets = (1 + extra) * (values > 0)
        else:
            normal, targets = self._gram, values * self._weights[items]

        pulls = vectors * targets[:, None]
        if options.nonnegative:  # factors held at zero drop out of the equations
            free = _free_coordinates(normal, pulls.sum(axis=0), rank)
            normal = normal * np.outer(free, free)
        noise = np.finfo(self._parts.item_factors.dtype).eps ** 2 * 100 + 1e-14
        parts = pulls @ np.linalg.pinv(normal, noise, hermitian=True)
        vector = parts.sum(axis=0)
        return Fit(vector[:rank], offset + float(vector[rank:].sum()), offset, parts)

    def vectors(self, items: Array) -> Array:
        """The items' factors, and a 1 for the user's bias where there is one."""
        factors = self._parts.item_factors[items].astype(float)
        has_bias = self._options.objective == "explicit" and self._options.biases
        return np.column_stack([factors, np.ones(len(items))]) if has_bias else factors

    @cached_property
    def _weights(self) -> Array:
        return np.asarray(
            np.maximum(self._parts.item_counts, 1) ** (-2.0 * self._options.item_damping)
        )

    @cached_property
    def _gram(self) -> Array:
        factors = self._parts.item_factors.astype(float)
        penalty = (self._options.regularization or 0) * np.eye(self._options.rank)
        return np.asarray((factors.T * self._weights) @ factors + penalty)


def _free_coordinates(normal: Array, pull: Array, rank: int) -> Array:
    """Where the solution is not held at 0, if its first `rank` coordinates cannot be negative."""
    from scipy.optimize import lsq_linear  # slow to import, and only this objective needs it

    values, vectors = np.linalg.eigh(normal)
    kept = values > 1e-14 * values.max()
    if not kept.any():
        return np.zeros(len(pull), bool)
    root, basis = np.sqrt(values[kept]), vectors[:, kept].T
    lowest = np.where(np.arange(len(pull)) < rank, 0, -np.inf)
    found = lsq_linear(basis * root[:, None], basis @ pull / root, (lowest, np.inf), method="bvls")
    return np.asarray(found.active_mask == 0)
