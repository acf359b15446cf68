"""Fits one user to the trained items, as a half-step of training would.

Under every objective the user's vector x solves A x = Σ t·y over their history, where y is an
item's vector and t its target. So an item's score yᵀx splits into one part for each entry.
"""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coded_als.base.arrays import Array
from coded_als.serving.model_data import ModelData

if TYPE_CHECKING:
    from coded_als.data.ratings import Sparse


@dataclass(frozen=True)
class Fit:
    """A user's factors and bias, and what each entry of their history adds to them."""

    factors: Array
    bias: float
    offset: float  # the part of the bias that is the mean rating
    parts: Array  # a row for each entry; they add up to the factors and the rest of the bias


def fold_in(data: ModelData, rows: Array, values: Array) -> Fit:
    """Fit a user who gave these values to the items in these rows.

    A value of NaN stands for an item that was liked: the highest rating, or else a count of 1.
    """
    objective, items = data.objective, data.trained_items
    is_bare = np.isnan(values)
    values = objective.value_map(np.where(is_bare, 1.0, values).astype(float))
    if objective.predicts_ratings:
        values[is_bare] = data.training.highest
    equations, rank = objective.user_equations(items, rows, values), objective.rank
    normal = equations.normal
    pulls = objective.item_vectors(items, rows) * equations.targets[:, None]
    if equations.nonnegative:  # factors held at zero drop out of the equations
        free = _free_coordinates(normal, pulls.sum(axis=0), rank)
        normal = normal * np.outer(free, free)
    noise = np.finfo(items.factors.dtype).eps ** 2 * 100 + 1e-14
    if normal.ndim == 1:
        parts = pulls / np.where(normal > noise * normal.max(), normal, np.inf)
    else:
        parts = pulls @ np.linalg.pinv(normal, noise, hermitian=True)
    vector = parts.sum(axis=0)
    bias = equations.offset + float(vector[rank:].sum())
    return Fit(vector[:rank], bias, equations.offset, parts)


def factors_for(data: ModelData, histories: "Sparse") -> Array:
    """Return the factors that `fold_in` gives for each row of a matrix of users × items."""
    objective, items = data.objective, len(data.item_ids)
    if objective.is_linear:  # an entry's part depends on no other entry, so one product serves all
        mapped, unit = histories.copy(), objective.value_map(np.ones(1))
        mapped.data = objective.value_map(mapped.data)
        return np.asarray(mapped @ (fold_in(data, np.arange(items), np.ones(items)).parts / unit))
    factors = np.zeros((histories.shape[0], objective.rank))
    for user, (start, stop) in enumerate(itertools.pairwise(histories.indptr)):
        if stop > start:
            entries = histories.indices[start:stop], histories.data[start:stop]
            factors[user] = fold_in(data, *entries).factors
    return factors


def _free_coordinates(normal: Array, pull: Array, rank: int) -> Array:
    """Return a mask of the coordinates not held at 0 when the first `rank` cannot be negative."""
    from scipy.optimize import lsq_linear  # slow to import, and only this objective needs it

    values, vectors = np.linalg.eigh(normal)
    kept = values > 1e-14 * values.max()
    if not kept.any():
        return np.zeros(len(pull), bool)
    root, basis = np.sqrt(values[kept]), vectors[:, kept].T
    lowest = np.where(np.arange(len(pull)) < rank, 0, -np.inf)
    found = lsq_linear(basis * root[:, None], basis @ pull / root, (lowest, np.inf), method="bvls")
    return np.asarray(found.active_mask == 0)
