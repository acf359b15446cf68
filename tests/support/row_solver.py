"""The worker's gradient solver, written plainly in float64 for tests to compare it with."""

import numpy as np


def solve_densely(r, y, offsets, start, flat, per_entry, steps, alpha):
    """Return each row's vector after some steps of conjugate gradients, and each row's loss."""
    vectors, losses = np.zeros(start.shape), np.zeros(len(r))
    for row in np.flatnonzero(r.any(axis=1)):
        rated = r[row] != 0
        ratings, penalty = r[row, rated], flat + per_entry * rated.sum()
        if alpha is None:
            weights, targets = np.ones(len(ratings)), ratings - offsets[rated]
            constant, preconditioner = targets @ targets, 1
        else:
            weights = alpha * np.abs(ratings)
            targets = (1 + weights) * (ratings > 0)
            constant, preconditioner = targets.sum(), 1 / penalty
        x = _descend(y[rated], weights, targets, penalty, preconditioner, start[row], steps)
        dots = y[rated] @ x
        vectors[row] = x
        losses[row] = weights @ dots**2 - 2 * targets @ dots + constant + penalty @ x**2
    return vectors, losses


def _descend(y, weights, targets, penalty, preconditioner, x, steps):
    def apply(vector):
        return y.T @ (weights * (y @ vector)) + penalty * vector

    residual = y.T @ targets - apply(x)
    direction = preconditioner * residual
    size = residual @ direction
    for _ in range(steps):
        if size < 1e-28:
            break
        stride = size / (direction @ apply(direction))
        x, residual = x + stride * direction, residual - stride * apply(direction)
        previous, size = size, residual @ (preconditioner * residual)
        direction = preconditioner * residual + size / previous * direction
    return x
