"""Checks a product without computing it again.

This is Freivalds' test: for a random y that no worker knows, (AᵀB)ᵀy must equal Bᵀ(Ay). It catches
a wrong answer and a bad decoding alike. The same test on each answer, with the folded A and B,
tells who was wrong. A *discrepancy* is the difference between the two sides, divided by what
rounding may cause, so more than 1 is a fault.

What rounding may cause, with ε the precision's epsilon and all norms Frobenius:

- A sum of n terms is off by at most nε times its largest partial sum. If the terms have one sign,
  that is the result, and equal terms come near the bound. So allow nε‖AᵀB‖, for the longest sum n.
- If the terms cancel, the result says nothing of their size. Their errors then have random signs
  and add up to about ε‖A‖‖B‖. So allow that times a margin.
- Folding, decoding and this test are short sums of their own, which add a fixed number of ε‖AᵀB‖.
- The code's weights are sines of phases up to πK for K answers, so float64 leaves each off by πKε.
  An answer has a weight from each of four bases, which gives 4πKε‖A‖‖B‖, times a margin of three.

Decoding multiplies all of these by its amplification. y has entries of at most 1, so it adds
nothing. tests/unit/test_checks.py holds the margins: its worst inputs use under half the allowance.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.codes.entangled import Decoding
from coded_als.codes.fold import Fold

_CANCELLING_MARGIN = 10
_SHORT_SUMS = 30
_PHASE_ERROR = 40 * float(np.finfo(float).eps)  # for each answer; 40 ≈ 3·4π


class FreivaldsCheck:
    """Checks products AᵀB for one left factor A of this shape and at most this norm.

    `times(y)` is Ay. `terms` is the length of the longest sum, if A is sparse. A caller that keeps
    Ay up to date as A grows passes its own `y`, drawn by `secret`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        norm: float,
        times: Callable[[Array], Array],
        terms: int | None = None,
        y: Array | None = None,
    ) -> None:
        self._shape, self._norm, self._times = shape, norm, times
        self._terms = terms or max(shape)
        self._y = secret(shape[1]) if y is None else y

    def detached(self) -> Self:
        """Return a copy that keeps Ay but not A, to be cached. It lacks `answer_discrepancy`."""
        _ = self._a_times_y
        detached = copy.copy(self)
        del vars(detached)["_times"]
        return detached

    def discrepancy(self, b: Array, product: Array) -> float:
        """Return the discrepancy of a product that was computed directly."""
        return self.expecting(b)(product)

    def expecting(self, b: Array) -> Callable[[Array], float]:
        """Return `discrepancy` for this B, having done the work that needs no product."""
        image, size = self._image(b), norm(b)
        return lambda product: _ratio(self._error(image, product), self._rounding(b, product, size))

    def product_discrepancy(self, b: Array, product: Array, decoding: Decoding) -> float:
        """Return the discrepancy of a product that was decoded from answers."""
        error = self._error(self._image(b), product)
        phases = _PHASE_ERROR * len(decoding.weights) * self._norm * norm(b)
        return _ratio(error, decoding.amplification * (self._rounding(b, product) + phases))

    def answer_discrepancy(self, left: Fold, right: Fold, b: Array, answer: Array) -> float:
        """Return the discrepancy of one answer to the folded A and B, without folding A."""
        y = self._y[: len(answer)]
        unfolded = np.outer(left.columns, y).ravel()[: self._shape[1]]
        image = Fold(left.rows, np.ones(1))(self._times(unfolded)[:, None])
        gain = math.sqrt(len(left.rows) * len(left.columns))  # the most that folding magnifies A
        return _ratio(answer.T @ y - (right(b).T @ image).ravel(), gain * self._rounding(b, answer))

    def _image(self, b: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(b.T @ self._a_times_y.astype(b.dtype, copy=False))

    def _error(self, image: Array, product: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # a wrong answer may be huge
            return np.asarray(product.T @ self._y.astype(product.dtype) - image)

    @cached_property
    def _a_times_y(self) -> Array:
        return self._times(self._y)

    def _rounding(self, b: Array, result: Array, size: float | None = None) -> float:
        # The result is not trusted, so it may not widen its own allowance beyond what AᵀB can be.
        most = self._norm * (norm(b) if size is None else size)
        sizes = _CANCELLING_MARGIN * most + (_SHORT_SUMS + self._terms) * min(norm(result), most)
        return float(np.finfo(b.dtype).eps) * sizes


def gram_discrepancy(gram: Array, y: Array, image: Array, rows: int) -> float:
    """Return the discrepancy of `gram` from AᵀA, given Aᵀ(Ay) and how many rows A has."""
    with np.errstate(over="ignore", invalid="ignore"):  # a wrong answer may be huge
        error = gram @ y - image
    precision, terms = np.finfo(gram.dtype), 4 * (_SHORT_SUMS + rows + len(gram))
    rounding = float(precision.eps) * terms * float(gram.trace(dtype=float))
    return _ratio(error, max(rounding, math.sqrt(precision.tiny)))


def secret(length: int) -> Array:
    """Return a random y. A normal draw's tails would make a test stricter or laxer by chance."""
    draws = np.random.default_rng().uniform(-0.5, 0.5, length)
    return draws + np.copysign(0.5, draws)


def _ratio(error: Array, allowance: float) -> float:
    size = norm(error)
    return size / allowance if allowance else math.inf if size else 0.0


def norm(array: Array) -> float:
    """Return the Frobenius norm, without overflow in float32 and without a copy of the whole."""
    with np.errstate(over="ignore"):
        quick = float(np.linalg.norm(array)) if array.flags.forc else math.inf
    if 1e-15 < quick < math.inf:  # else float32's squares have underflowed or overflowed
        return quick
    shards = (array[rows].astype(float) for rows in panels(len(array), array[:1].size, 1 << 18))
    return math.hypot(*map(np.linalg.norm, shards))
