"""The entangled polynomial code, in a basis that survives floating point.

To compute AᵀB, cut A into r×p blocks and B into r×q blocks. A worker at the angle θ holds

    Ã(θ) = Σ A[j,i] · τ_r(θ)[j] · τ_p(rθ)[i]
    B̃(θ) = Σ B[j,k] · τ_r(θ)[j] · τ_q(rpθ)[k]

where τ_n(θ) lists cos(fθ) + sin(fθ) for the n frequencies f = −(n−1)/2, …, (n−1)/2. Its answer
Ã(θ)ᵀB̃(θ) is a trigonometric polynomial with K = pqr + r − 1 coefficients, so any K answers fix
it, and block (i, k) of AᵀB is its mean over the circle against τ_p(rθ)[i] · τ_q(rpθ)[k].

The textbook form uses powers of real points instead. It has the same threshold and costs, but
loses every digit of float64 near K = 19.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coded_als.base.arrays import Array, ceil_div
from coded_als.codes.fold import Fold

# How much a decoding may magnify rounding error. The limits leave about ten good digits of float64
# and four of float32.
AMPLIFICATION_LIMIT = {"float64": 1e6, "float32": 200.0}


def basis(size: int, angles: float | Array) -> Array:
    """Return τ_size at each angle, along a new last axis."""
    phases = np.multiply.outer(angles, np.arange(size) - (size - 1) / 2)
    return np.asarray(np.cos(phases) + np.sin(phases))


def spread_angles(count: int) -> Array:
    """Return `count` angles, evenly spaced around the circle."""
    return 2 * np.pi * np.arange(count) / count


@dataclass(frozen=True)
class Decoding:
    """The weights that decode one set of answers, and how much they magnify rounding error."""

    weights: Array  # answers × pq
    amplification: float

    def is_accurate(self, precision: str) -> bool:
        return self.amplification <= AMPLIFICATION_LIMIT[precision]


@dataclass(frozen=True)
class EntangledCode:
    """The code for AᵀB with A cut into r×p blocks and B into r×q.

    >>> code = EntangledCode(p=2, q=1, r=2)
    >>> a, b = np.arange(12.0).reshape(4, 3), np.ones((4, 1))
    >>> angles = spread_angles(7)[[0, 2, 3, 5, 6]]  # any code.threshold of the seven
    >>> answers = [code.left_fold(t)(a).T @ code.right_fold(t)(b) for t in angles]
    >>> code.decode(code.decoding(angles), answers, shape=(3, 1)).round(9).ravel()
    array([18., 22., 26.])
    """

    p: int
    q: int
    r: int

    def __post_init__(self) -> None:
        if min(self.p, self.q, self.r) < 1:
            raise ValueError(f"p, q and r must be at least 1, not {self.p}, {self.q}, {self.r}")

    @property
    def threshold(self) -> int:
        """K, the number of answers that decoding needs."""
        return self.p * self.q * self.r + self.r - 1

    def answer_shape(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the shape of one answer, given that of AᵀB."""
        return ceil_div(shape[0], self.p), ceil_div(shape[1], self.q)

    def left_fold(self, angle: float) -> Fold:
        """Return the fold that turns A into Ã(angle)."""
        return Fold(basis(self.r, angle), basis(self.p, self.r * angle))

    def right_fold(self, angle: float) -> Fold:
        """Return the fold that turns B into B̃(angle)."""
        return Fold(basis(self.r, angle), basis(self.q, self.r * self.p * angle))

    def decoding(self, angles: Array) -> Decoding:
        """Return the least-norm weights for answers from these angles. No data is needed."""
        if len(angles) < self.threshold:
            raise ValueError(f"decoding needs {self.threshold} answers, not {len(angles)}")
        left, spread, right = np.linalg.svd(basis(self.threshold, angles), full_matrices=False)
        # The floor turns repeated angles into a huge amplification instead of a division by zero.
        spread = np.maximum(spread, 1e-30)
        weights = left @ (right @ self._block_means / spread[:, None])
        return Decoding(weights, float(np.linalg.norm(weights, 2)) * math.sqrt(len(angles)))

    def amplification_without(self, missing: Array, workers: int) -> float:
        """Return the amplification when evenly spread workers answer, but for those at `missing`.

        Over all W angles the basis is orthogonal, so Woodbury's identity leaves a problem of the
        size of `missing` instead of K. Rounding hides anything beyond 1e7, which is then returned.
        """
        if not len(missing):
            return 1.0
        rows = basis(self.threshold, missing)
        values, vectors = np.linalg.eigh(np.eye(len(missing)) - rows @ rows.T / workers)
        if values[0] < 1e-14:
            return 1e7
        excess = vectors.T @ self._selectors(missing) / np.sqrt(values)[:, None]
        squared = 1 + float(np.linalg.norm(excess, 2)) ** 2 / workers
        return min(1e7, math.sqrt(squared * (workers - len(missing)) / workers))

    def decode(self, decoding: Decoding, answers: Sequence[Array], shape: tuple[int, int]) -> Array:
        """Return AᵀB from the answers, with the padding cut off to leave `shape`."""
        stack = np.stack(answers)
        count, height, width = stack.shape
        blocks = decoding.weights.T.astype(stack.dtype) @ stack.reshape(count, -1)
        grid = blocks.reshape(self.p, self.q, height, width).transpose(0, 2, 1, 3)
        product: Array = grid.reshape(self.p * height, self.q * width)[: shape[0], : shape[1]]
        return product

    @cached_property
    def _block_means(self) -> Array:
        """A K × pq matrix of what each coefficient of the polynomial adds to each block."""
        angles = spread_angles(self.threshold)  # enough points for the mean to be exact
        return np.asarray(basis(self.threshold, angles).T @ self._selectors(angles) / len(angles))

    def _selectors(self, angles: Array) -> Array:
        """Return τ_p(rθ)[i] · τ_q(rpθ)[k], with a row for each θ and a column for each block."""
        left = basis(self.p, self.r * angles)
        right = basis(self.q, self.r * self.p * angles)
        return np.reshape(left[:, :, None] * right[:, None, :], (len(angles), -1))
