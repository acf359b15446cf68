"""Says when a new Lanczos block must be made orthogonal to the whole basis.

In exact arithmetic a block is orthogonal to all the earlier ones by itself. Rounding makes it drift
towards the eigenvectors that have converged (Paige, 1971). Projecting the basis out of every block
would be most of the solver's algebra, so the drift is first measured against a few random sums of
the basis' vectors.
"""

import math

import numpy as np

from coded_als.base.arrays import Array

# In ε: how far from orthogonal a block may be left. The error in T is about the square of that
# (Simon, 1984), which is less than ε.
MOST_DRIFT = 2500
_SUMS = 8  # with these, an estimate is ten times too low less than once in a million
_LARGE_BASIS = 1 << 20  # numbers; a smaller basis is always projected out


class DriftProbes:
    """Keeps a few random sums of the rows of a growing basis."""

    def __init__(self, basis: Array) -> None:
        self._basis, self._count = basis, 0
        weights = np.random.default_rng(0).standard_normal((_SUMS, len(basis)))
        self._weights = (weights / math.sqrt(_SUMS)).astype(basis.dtype)
        self._sums = np.zeros((_SUMS, basis.shape[1]), basis.dtype)

    def extend(self, size: int) -> None:
        """Take in the basis' first `size` rows. Those that were taken in must not have changed."""
        if size > self._count and size * self._basis.shape[1] >= _LARGE_BASIS:
            new, self._count = slice(self._count, size), size
            self._sums += self._weights[:, new] @ self._basis[new]

    def clear(self) -> None:
        self._sums[:], self._count = 0, 0

    def measure(self, vectors: Array, turn: Array, size: int) -> float:
        """Return about the norm of the products of turn · vectors with the first `size` rows.

        It is infinite for a small basis.
        """
        self.extend(size)
        if self._count != size or not size:
            return math.inf
        return float(np.linalg.norm(self._sums @ vectors.T @ turn.T))
