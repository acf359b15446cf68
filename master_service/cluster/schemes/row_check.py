"""Checks one solved row of a half-step, in float64. `gradient_loop` of the worker has its loss.

Rounding can lead conjugate gradients along another path, so an honest vector need not equal one
that is solved again. Two things hold on every path, and are demanded:

- The loss that comes with the vector is that vector's loss, by the master's own ratings and factor.
- It has gained at least half of what the first step does, which the master takes again.

As in `checks`, a *discrepancy* is a difference divided by what rounding may cause. That is the
precision's epsilon times the sizes of the terms that enter the loss, times a margin.
tests/unit/test_row_check.py holds the margin.
"""

import math
from collections.abc import Mapping

import numpy as np

from coded_als.internal.arrays import Array
from common.messages import Solve

_MARGIN = 30
_DOUBLE_EPSILON = float(np.finfo(float).eps)


class RowCheck:
    """Checks the rows of one half-step, given the kernel and the arrays that went with it."""

    def __init__(self, kernel: Solve, arrays: Mapping[str, Array]) -> None:
        self._kernel, precision = kernel, np.finfo(arrays["flat"].dtype)
        self._epsilon = float(precision.eps)
        self._underflow = math.sqrt(precision.tiny)  # below this, products lose their digits
        self._flat, self._per_entry = (arrays[name].astype(float) for name in ("flat", "per_entry"))
        # The penalties apply to x·back, for a vector x. `white` leads back from that basis.
        self._white, self._back = (
            arrays[name].astype(float) if name in arrays else np.eye(len(self._flat))
            for name in ("white", "back")
        )
        self._white_size, self._back_size = np.abs(self._white), np.abs(self._back)

    @np.errstate(over="ignore", invalid="ignore")  # a wrong answer may be huge
    def discrepancy(self, fixed: Array, ratings: Array, guess: Array, answer: Array) -> float:
        """Return the discrepancy of an answer, which is a vector and then its loss.

        `fixed` has the other side's vector for each of the row's ratings.
        """
        kernel, count = self._kernel, len(ratings)
        y, weights, targets, constant, rounded = self._terms(fixed, ratings.astype(float))
        ends = np.array([guess, answer[:-1]], float)
        if kernel.nonnegative:
            bounded = ends[:, : len(guess) - kernel.has_bias]
            np.maximum(bounded, 0, out=bounded)
            if (ends[1] != answer[:-1]).any():
                return math.inf
        penalty, inner = self._flat + self._per_entry * count, ends @ self._back
        ends[0] = self._white @ inner[0]
        dots = ends @ y.T
        before, after = (weights * dots - 2 * targets) * dots @ np.ones(count) + inner**2 @ penalty
        gain = (
            0
            if kernel.nonnegative
            else self._first_gain(y, weights, targets - weights * dots[0], penalty, inner[0])
        )

        # A dot product is off by ε times its `reach`. A sum over the entries is off by up to
        # count·ε, which matters only as far as the vector has moved.
        sizes = np.array([np.abs(inner).sum(axis=0), np.abs(inner[1] - inner[0])])
        outer = sizes @ self._white_size.T
        reach, moved = outer @ np.abs(y, out=y).T
        pulls = weights * (np.abs(dots).sum(axis=0) + self._epsilon * reach) + np.abs(targets)
        terms = (
            pulls @ (reach + rounded)
            + constant
            + (penalty * sizes[0]) @ (outer[0] @ self._back_size)
        )
        allowance = self._epsilon * ((_MARGIN + kernel.steps) * terms + count * (pulls @ moved))
        allowance += count * _DOUBLE_EPSILON * terms  # the loss itself is summed in float64
        error = max(abs(after + constant - answer[-1]), after - (before - gain / 2))
        return float(error / (allowance + self._underflow)) if allowance < math.inf else math.inf

    def _terms(self, fixed: Array, ratings: Array) -> tuple[Array, Array, Array, float, Array]:
        """Return the loss's y, w, t and constant; and the size of what is rounded to make t."""
        kernel, y = self._kernel, fixed.astype(float)
        if kernel.alpha is not None:
            weights = kernel.alpha * np.abs(ratings)
            targets = (1 + weights) * (ratings > 0)
            return y, weights, targets, float(targets.sum()), np.zeros(1)
        offsets = np.full(len(y), kernel.mean)
        if kernel.has_bias:
            offsets += y[:, -1]
            y[:, -1] = 1
        targets = ratings - offsets
        rounded = np.abs(ratings) + np.abs(offsets) + abs(kernel.mean)
        return y, np.ones(len(y)), targets, float(targets @ targets), rounded

    def _first_gain(
        self, y: Array, weights: Array, errors: Array, penalty: Array, start: Array
    ) -> float:
        """Return by how much one step along the gradient lowers the loss."""
        residual = errors @ y @ self._white - penalty * start
        direction = residual if self._kernel.alpha is None else residual / penalty
        move = self._white @ direction
        curvature = weights @ (y @ move) ** 2 + penalty @ direction**2
        # Where the loss is almost flat, the worker's rounding decides the direction.
        steepest = (weights @ np.vecdot(y, y)) * (move @ move)
        curvature += math.sqrt(self._epsilon) * steepest
        return float((residual @ direction) ** 2 / curvature) if curvature > 0 else 0.0
