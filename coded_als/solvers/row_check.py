"""Checks solved rows of a half-step, without solving them again.

Rounding can lead conjugate gradients along another path, so an honest vector need not equal one
that is solved again. Two things hold on every path, and are demanded:

- The loss that comes with the vector is that vector's loss, by the checker's own data.
- The vector lowers the loss by at least half of the first step's gain, which the checker computes.

A *discrepancy* is a difference divided by what rounding may cause, which is the
precision's epsilon times the sizes of the terms that enter the loss, times a margin. Above 1, the
answer counts as wrong. tests/unit/test_row_check.py tests the margin.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.kernels.method import Method

_MARGIN = 200  # with this, thousands of awkward test problems had discrepancies below 0.1
_PANEL_NUMBERS = 1 << 16  # a long row is taken in panels that stay in the cache
_DOUBLE_EPSILON = float(np.finfo(float).eps)


class Terms(NamedTuple):
    """What each of some entries adds to its row's loss: w·(y·x)² − 2t·(y·x) + a constant."""

    vectors: Array  # y
    weights: Array  # w
    targets: Array  # t
    constants: Array
    rounded: Array  # the size of the numbers that were rounded to make t


# Returns the terms of some entries, given the other side's vector and the value of each.
EntryTerms = Callable[[Array, Array], Terms]


class _Sample:
    """The `Terms` of the checked rows. Products with y use y's precision, and all else float64."""

    def __init__(self, counts: Array, terms: Terms) -> None:
        self._starts = np.concatenate([[0], counts.cumsum()])
        self._fixed, self.weights, self.targets, constants, self.rounded = terms
        self.constants = self.sums(constants)

    def sums(self, numbers: Array) -> Array:
        """Return each row's sum of a number for each entry."""
        return np.add.reduceat(numbers, self._starts[:-1], axis=-1)

    def sweep(self, ends: Array, weightings: Array) -> tuple[Array, Array, Array]:
        """Return three results of one pass over the entries: dots, squares and pulls.

        Both arguments are n × rows × width. `ends` has each row's guess and its answer. For each
        entry, dots has y·x for each x in `ends`, and squares has y²·v for each v in `weightings`.
        A row's pull is Σ (t − w·(y·x))·y at its guess x.
        """
        dots, squares = (np.empty((len(each), len(self._fixed))) for each in (ends, weightings))
        pulls, dtype = np.zeros(ends.shape[1:]), self._fixed.dtype
        # As columns they are multiplied one by one, which BLAS does faster than a few at once.
        ends, weightings = (each[..., None].astype(dtype) for each in (ends, weightings))
        for row, part, y in self._panels():
            dots[:, part] = (y @ ends[:, row])[..., 0]
            errors = self.targets[part] - self.weights[part] * dots[0, part]
            pulls[row] += errors.astype(dtype) @ y
            squares[:, part] = (np.square(y) @ weightings[:, row])[..., 0]
        return dots, squares, pulls

    def dots(self, vectors: Array) -> Array:
        """Return each entry's y times its row's vector."""
        vectors = vectors.astype(self._fixed.dtype)
        return np.concatenate([y @ vectors[row] for row, _, y in self._panels()], dtype=float)

    def _panels(self) -> Iterator[tuple[int, slice, Array]]:
        """Yield a row's number, some of its entries, and their y, until all are done."""
        for row, (start, stop) in enumerate(itertools.pairwise(self._starts.tolist())):
            for own in panels(stop - start, self._fixed.shape[1], _PANEL_NUMBERS):
                part = slice(start + own.start, start + own.stop)
                yield row, part, self._fixed[part]


class RowCheck:
    """Checks the rows of one half-step, given the method, arrays and terms of its `HalfStep`."""

    def __init__(self, method: Method, arrays: Mapping[str, Array], terms: EntryTerms) -> None:
        self._method, self._terms, precision = method, terms, np.finfo(arrays["flat"].dtype)
        self._epsilon = float(precision.eps)
        self._underflow = math.sqrt(precision.tiny)  # below this, products lose their digits
        self._flat, self._per_entry = (arrays[name].astype(float) for name in ("flat", "per_entry"))
        # The penalties apply to x·back, for a vector x. `white` leads back from that basis.
        self._white, self._back = (
            arrays[name].astype(float) if name in arrays else np.eye(len(self._flat))
            for name in ("white", "back")
        )
        self._white_squared, self._back_squared = self._white**2, self._back**2

    def discrepancies(
        self, counts: Array, fixed: Array, ratings: Array, guesses: Array, answers: Array
    ) -> Array:
        """Return the discrepancy of each row's answer, which is a vector and then its loss.

        `ratings` has the rows' entries in turn, and `fixed` the other side's vector for each.
        """
        found = self._discrepancies(counts, fixed, ratings, guesses, answers)
        if (found <= 1).all():
            return found
        # Repeat in float64, so that no worker is blamed for the master's own rounding or overflow.
        return self._discrepancies(counts, fixed.astype(float), ratings, guesses, answers)

    @np.errstate(all="ignore")  # a wrong answer may be huge
    def _discrepancies(
        self, counts: Array, fixed: Array, ratings: Array, guesses: Array, answers: Array
    ) -> Array:
        method, rows = self._method, _Sample(counts, self._terms(fixed, ratings.astype(float)))
        weights, targets = rows.weights, rows.targets
        penalty = self._flat + self._per_entry * counts[:, None]
        ends = np.array([guesses, answers[:, :-1]], float)
        if method.nonnegative:  # the worker clips its guess, and a negative answer is wrong
            bounded = ends[..., : ends.shape[-1] - method.has_bias]
            bounded[0], bounded[1] = (
                np.maximum(bounded[0], 0),
                np.where(bounded[1] < 0, np.nan, bounded[1]),
            )
        inner = ends @ self._back
        ends[0] = inner[0] @ self._white.T
        sizes = np.array([np.abs(inner).sum(axis=0), np.abs(inner[1] - inner[0])])
        outer = sizes**2 @ self._white_squared.T
        dots, squares, pulls = rows.sweep(ends, np.array([*outer, np.ones_like(outer[0])]))
        before, after = rows.sums((weights * dots - 2 * targets) * dots) + np.vecdot(
            inner**2, penalty
        )
        if not method.nonnegative:
            before -= self._first_gains(rows, pulls, squares[2], penalty, inner[0]) / 2
        errors = np.maximum(np.abs(after + rows.constants - answers[:, -1]), after - before)

        # A dot product is off by ε times its `reach`: errors of random signs add up as squares. A
        # sum over the entries is off by up to count·ε, as far as the vector has `moved`.
        reach, moved = np.sqrt(squares[:2])
        slopes = weights * (np.abs(dots).sum(axis=0) + self._epsilon * reach) + np.abs(targets)
        terms = rows.sums(slopes * (reach + rows.rounded)) + rows.constants
        terms += np.vecdot(penalty * sizes[0], np.sqrt(outer[0] @ self._back_squared))
        allowances = self._epsilon * (
            (_MARGIN + method.steps) * terms + counts * rows.sums(slopes * moved)
        )
        allowances += counts * _DOUBLE_EPSILON * terms  # the loss itself is summed in float64
        return np.where(allowances < np.inf, errors / (allowances + self._underflow), np.inf)

    def _first_gains(
        self, rows: _Sample, pulls: Array, y_squares: Array, penalty: Array, starts: Array
    ) -> Array:
        """Return by how much one step along the gradient lowers each row's loss."""
        residuals = pulls @ self._white - penalty * starts
        directions = residuals / penalty if self._method.is_preconditioned else residuals
        moves = directions @ self._white.T
        curvatures = rows.sums(rows.weights * rows.dots(moves) ** 2) + np.vecdot(
            penalty, directions**2
        )
        # Where the loss is almost flat, the worker's rounding decides the direction.
        steepest = rows.sums(rows.weights * y_squares) * np.vecdot(moves, moves)
        curvatures += math.sqrt(self._epsilon) * steepest
        return np.where(curvatures > 0, np.vecdot(residuals, directions) ** 2 / curvatures, 0)
