"""Checks a coded product without computing it again.

For a random y that no worker knows, (AᵀB)ᵀy must equal Bᵀ(Ay). That catches a wrong answer and a
bad decoding alike. The same test on each answer, with the folded A and B, tells who was wrong.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from common.arrays import Array, panels
from common.fold import Fold


class Witness:
    """Stands for a left factor A of this shape and norm, through `times(y)`, which is Ay."""

    def __init__(
        self, shape: tuple[int, ...], norm: float, times: Callable[[Array], Array]
    ) -> None:
        self._shape, self._norm, self._times = shape, norm, times
        self._y = np.random.default_rng().standard_normal(shape[1])

    def confirms_product(self, b: Array, product: Array, amplification: float) -> bool:
        error = product.T @ self._y.astype(product.dtype) - b.T @ self._image.astype(b.dtype)
        return norm(error) <= amplification * self._allowance(b)

    def confirms_answer(self, left: Fold, right: Fold, b: Array, answer: Array) -> bool:
        y = self._y[: len(answer)]
        unfolded = np.outer(left.columns, y).ravel()[: self._shape[1]]
        image = Fold(left.rows, np.ones(1))(self._times(unfolded)[:, None])
        error = answer.T @ y - (right(b).T @ image).ravel()
        return norm(error) <= self._allowance(b)

    @cached_property
    def _image(self) -> Array:
        return self._times(self._y)

    def _allowance(self, b: Array) -> float:
        """Well above what honest rounding gives, in sums as long as A is high."""
        growth = 20 + math.sqrt(self._shape[0])
        return growth * float(np.finfo(b.dtype).eps) * self._norm * norm(b)


def norm(array: Array) -> float:
    """Frobenius, without overflow in float32 and without a copy of the whole."""
    with np.errstate(over="ignore"):
        quick = float(np.linalg.norm(array)) if array.flags.forc else math.inf
    if 1e-15 < quick < math.inf:
        return quick
    pieces = (array[rows].astype(float) for rows in panels(len(array), array[:1].size, 1 << 18))
    return math.hypot(*map(np.linalg.norm, pieces))
