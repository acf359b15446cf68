"""The three objectives in plain NumPy, from their definitions. Absent cells are NaN."""

import numpy as np
import scipy.optimize
import scipy.sparse


def stars(users=60, items=45, density=0.3, seed=0):
    """Ratings from 0 to 5 with some structure."""
    rng = np.random.default_rng(seed)
    taste = rng.standard_normal((users, 3)) @ rng.standard_normal((3, items))
    ratings = (3 + taste).round().clip(0, 5)
    return np.where(rng.random(ratings.shape) < density, ratings, np.nan)


def as_sparse(ratings):
    cells = np.nonzero(~np.isnan(ratings))
    return scipy.sparse.coo_array((ratings[cells], cells), shape=ratings.shape)


def weights_and_targets(ratings, options):
    """Every objective is Σ weight · (target − score)², plus penalties."""
    seen = ~np.isnan(ratings)
    values = seen * 1.0 if options.binary else np.nan_to_num(ratings)
    if options.transform == "log":
        values = np.sign(values) * np.log(1 + np.abs(values))
    if options.objective == "implicit":
        return 1 + options.alpha * np.abs(values), (values > 0) * 1.0
    if options.objective == "explicit":
        return seen * 1.0, values
    users, items = (np.maximum(seen.sum(axis), 1.0) for axis in (1, 0))
    weights = np.outer(users ** (-2 * options.user_damping), items ** (-2 * options.item_damping))
    return weights, values


def solve_row(weights, targets, fixed, penalties, bounded=0):
    """Weighted ridge regression, whose first `bounded` coordinates cannot be negative."""
    design = np.vstack([fixed * np.sqrt(weights)[:, None], np.diag(np.sqrt(penalties))])
    wanted = np.concatenate([targets * np.sqrt(weights), np.zeros(len(penalties))])
    lowest = np.where(np.arange(fixed.shape[1]) < bounded, 0, -np.inf)
    return scipy.optimize.lsq_linear(design, wanted, (lowest, np.inf), method="bvls", tol=1e-14).x


def solve_side(ratings, factors, biases, mean, options):
    """Each row's best factors and bias against the columns' ones, for implicit or explicit."""
    has_bias = options.objective == "explicit" and options.biases
    fixed = np.column_stack([factors, np.ones(len(factors))]) if has_bias else factors
    solved = []
    for row, weights, targets in zip(ratings, *weights_and_targets(ratings, options), strict=True):
        scale = weights.sum() if options.objective == "explicit" else 1
        growth = options.entry_regularization * np.isfinite(row).sum()
        penalties = [options.regularization * scale + growth] * options.rank
        penalties += [options.bias_regularization] * has_bias
        bounded = options.rank * options.nonnegative
        solved.append(solve_row(weights, targets - mean - biases, fixed, penalties, bounded))
    solved = np.array(solved)
    return solved[:, : options.rank], solved[:, options.rank :].sum(axis=1)


def alternate(ratings, options):
    """All scores after exact ALS: items, then users, from the documented start."""
    mean = np.nanmean(ratings) if options.objective == "explicit" and options.biases else 0
    u = 0.1 * np.random.default_rng(options.seed).standard_normal((len(ratings), options.rank))
    u, a = np.abs(u) if options.nonnegative else u, np.zeros(len(u))
    for _ in range(options.max_iterations):
        v, b = solve_side(ratings.T, u, a, mean, options)
        u, a = solve_side(ratings, v, b, mean, options)
    return u @ v.T + mean + a[:, None] + b


def loss_of(model, ratings):
    options, parts = model.options, model._data
    weights, targets = weights_and_targets(ratings, options)
    u, v = (
        (model.user_factors.astype(float) ** 2).sum(1),
        (model.item_factors.astype(float) ** 2).sum(1),
    )
    loss = (weights * (targets - all_scores(model)) ** 2).sum()
    if options.objective != "explicit":
        seen = np.isfinite(ratings)
        loss += options.entry_regularization * (u @ seen.sum(1) + v @ seen.sum(0))
        return loss + options.regularization * (u.sum() + v.sum())
    loss += options.regularization * (u @ weights.sum(1) + v @ weights.sum(0))
    squares = ((parts.user_biases - np.nanmean(ratings)) ** 2).sum() + (parts.item_biases**2).sum()
    return loss + options.biases * options.bias_regularization * squares


def all_scores(model):
    parts = model._data
    return (
        parts.user_factors @ parts.item_factors.T + parts.user_biases[:, None] + parts.item_biases
    )
