"""Fits one user to the trained items, as a half-step of training would.

Under every objective the user's vector x solves A x = Σ t·y over their history, where y is an
item's vector and t its target. So an item's score yᵀx splits into one part for each entry.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coded_als.base.arrays import Array, balanced_slices, panels
from coded_als.base.scratch import PANEL_ENTRIES

if TYPE_CHECKING:
    from coded_als.data.sparse import Sparse
    from coded_als.recommenders.factors import FactorPair


@dataclass(frozen=True)
class Fit:
    """A user's factors and bias, and what each entry of their history adds to them."""

    factors: Array
    bias: float
    offset: float  # the part of the bias that is the mean rating
    parts: Array  # a row for each entry; they add up to the factors and the rest of the bias


def fit_user(model: "FactorPair", rows: Array, values: Array, times: Array | None = None) -> Fit:
    """Fit a user who gave these values to the items in these rows, at these times.

    A value of NaN stands for an item that was liked: the highest rating, or else a count of 1.
    """
    objective, items = model.objective, model.trained_items
    is_bare = np.isnan(values)
    values = objective.value_map(np.where(is_bare, 1.0, values).astype(float))
    if objective.predicts_ratings:
        values[is_bare] = model.training.highest
    weights = recency_weights(np.array([0, len(rows)]), times, objective.recency)
    if model.item_inputs is not None:
        parts = model.item_inputs[rows] * (values * weights)[:, None]
        return Fit(parts.sum(axis=0), 0.0, 0.0, parts)
    equations, rank = objective.user_equations(items, rows, values, weights), objective.rank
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


def recency_weights(starts: Array, times: Array | None, half_life: float) -> Array:
    """Return how much each entry counts, for users whose entries begin at `starts`.

    The newest counts 1, and each `half_life` entries further back halve that. Entries with one time
    share their places' weights evenly, so no id decides. One without a time is the oldest.
    """
    if times is None or not half_life or not len(times):
        return np.ones(starts[-1])
    users = np.arange(len(starts) - 1).repeat(np.diff(starts))
    when = np.nan_to_num(times.astype(float), nan=-np.inf)
    order = np.lexsort((when, users))
    when, newer = when[order], starts[users + 1] - 1 - np.arange(len(order))
    firsts = np.flatnonzero(np.append(True, (users[1:] != users[:-1]) | (when[1:] != when[:-1])))
    sizes, weights = np.diff(firsts, append=len(order)), np.empty(len(order))
    shares = np.add.reduceat(0.5 ** (newer / max(half_life, 1e-3)), firsts) / sizes
    # A weight that no sum could feel would be a denormal number, which is slow to multiply.
    weights[order] = np.where(shares < 1e-20, 0, shares).repeat(sizes)
    return weights


def unit_parts(model: "FactorPair") -> Array:
    """Return what a mapped value of 1 for each item adds to a user's factors.

    The objective must be linear: an entry's part then depends on none of the user's other entries.
    """
    if model.item_inputs is not None:
        return model.item_inputs
    parts, unit = np.empty_like(model.item_factors), model.objective.value_map(np.ones(1))
    for some in panels(len(parts), parts.shape[1], 1 << 18):
        rows = np.arange(some.start, some.stop)
        parts[some] = fit_user(model, rows, np.ones(len(rows))).parts / unit
    return parts


def fit_users(model: "FactorPair", histories: "Sparse", times: Array | None) -> tuple[Array, Array]:
    """Return the factors and the bias that `fit_user` gives each row of users × items."""
    objective, dtype, starts = model.objective, model.item_factors.dtype, histories.indptr
    factors = np.zeros((len(starts) - 1, model.item_factors.shape[1]), dtype)
    biases = np.zeros(len(factors), dtype)
    if not objective.is_linear:
        for user in np.flatnonzero(np.diff(starts)).tolist():
            own = slice(starts[user], starts[user + 1])
            when = None if times is None else times[own]
            fit = fit_user(model, histories.indices[own], histories.data[own], when)
            factors[user], biases[user] = fit.factors, fit.bias
        return factors, biases
    parts = unit_parts(model)  # so one sparse product fits many users
    for rows in balanced_slices(starts, 1 + histories.nnz // PANEL_ENTRIES):
        panel = histories[rows]
        when = None if times is None else times[starts[rows.start] : starts[rows.stop]]
        weights = recency_weights(panel.indptr, when, objective.recency)
        panel.data = (objective.value_map(panel.data.astype(float)) * weights).astype(dtype)
        factors[rows] = panel @ parts
    return factors, biases


def _free_coordinates(normal: Array, pull: Array, rank: int) -> Array:
    """Return a mask of the coordinates not held at 0 when the first `rank` cannot be negative."""
    from scipy.optimize import lsq_linear  # slow to import, and only `nonnegative` needs it

    values, vectors = np.linalg.eigh(normal)
    kept = values > 1e-14 * values.max()
    if not kept.any():
        return np.zeros(len(pull), bool)
    root, basis = np.sqrt(values[kept]), vectors[:, kept].T
    lowest = np.where(np.arange(len(pull)) < rank, 0, -np.inf)
    found = lsq_linear(basis * root[:, None], basis @ pull / root, (lowest, np.inf), method="bvls")
    return np.asarray(found.active_mask == 0)
