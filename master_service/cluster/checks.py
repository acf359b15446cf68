"""Checks a coded product without computing it again.

For a random y that no worker knows, (AᵀB)ᵀy must equal Bᵀ(Ay). That catches a wrong answer and a
bad decoding alike. The same test on each answer, with the folded A and B, tells who was wrong.

Both give the discrepancy as a multiple of what rounding may cause, so more than 1 is a fault.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from common.arrays import Array, panels
from common.entangled import Decoding
from common.fold import Fold

_FLOAT64_EPSILON = float(np.finfo(float).eps)


class Witness:
    """Stands for a left factor A of this shape and norm, through `times(y)`, which is Ay."""

    def __init__(
        self, shape: tuple[int, ...], norm: float, times: Callable[[Array], Array]
    ) -> None:
        self._shape, self._norm, self._times = shape, norm, times
        # Not a normal draw, whose tails would make the test far stricter or laxer by chance.
        rng = np.random.default_rng()
        self._y = rng.choice([-1.0, 1.0], shape[1]) * rng.uniform(0.5, 1, shape[1])

    def product_discrepancy(self, b: Array, product: Array, decoding: Decoding) -> float:
        error = product.T @ self._y.astype(product.dtype) - b.T @ self._image.astype(b.dtype)
        # The code's weights are sines of phases up to πK, which float64 rounds too.
        phases = 40 * len(decoding.weights) * _FLOAT64_EPSILON * self._norm * norm(b)
        return _ratio(error, decoding.amplification * (self._rounding(b, product) + phases))

    def answer_discrepancy(self, left: Fold, right: Fold, b: Array, answer: Array) -> float:
        y = self._y[: len(answer)]
        unfolded = np.outer(left.columns, y).ravel()[: self._shape[1]]
        image = Fold(left.rows, np.ones(1))(self._times(unfolded)[:, None])
        gain = math.sqrt(len(left.rows) * len(left.columns))  # the most that folding magnifies A
        return _ratio(answer.T @ y - (right(b).T @ image).ravel(), gain * self._rounding(b, answer))

    @cached_property
    def _image(self) -> Array:
        return self._times(self._y)

    def _rounding(self, b: Array, result: Array) -> float:
        """From terms that cancel, and from long sums whose terms do not."""
        sizes = 10 * self._norm * norm(b) + (30 + max(self._shape)) * norm(result)
        return float(np.finfo(b.dtype).eps) * sizes


def _ratio(error: Array, allowance: float) -> float:
    size = norm(error)
    return size / allowance if allowance else math.inf if size else 0.0


def norm(array: Array) -> float:
    """Frobenius, without overflow in float32 and without a copy of the whole."""
    with np.errstate(over="ignore"):
        quick = float(np.linalg.norm(array)) if array.flags.forc else math.inf
    if 1e-15 < quick < math.inf:
        return quick
    pieces = (array[rows].astype(float) for rows in panels(len(array), array[:1].size, 1 << 18))
    return math.hypot(*map(np.linalg.norm, pieces))
