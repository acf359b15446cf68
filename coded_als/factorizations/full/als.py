"""Alternating least squares on the shorter side alone.

Putting one half-step of ALS into the other leaves an update of B that needs R only through D.
With E = DB, F = BᵀB, M = BᵀE and S = F + λI:

    next B       = E (M + λS²)⁻¹ S          which is E M⁻¹ F for λ = 0
    loss at B    = ‖R‖² − tr(S⁻¹M) + λ tr F
    other factor = R B S⁻¹

The inverses are pseudo-inverses, since M is singular whenever d exceeds the rank of R.
"""

from dataclasses import dataclass

import numpy as np

from coded_als.base.arrays import Array, inner_products, panels
from coded_als.solvers.algebra import pseudo_inverse, significant_eigenpairs
from coded_als.solvers.backend import Products


@dataclass(frozen=True)
class Loss:
    """The objective's constants, and the d×d equations above that use them."""

    squared_norm: float  # ‖R‖²
    regularization: float  # λ
    precision: str = "float64"  # of the products

    def at(self, f: Array, m: Array) -> float:
        explained = np.sum(self.inverse(self.plus_lambda(f)) * m)
        return max(0.0, float(self.squared_norm - explained + self.regularization * np.trace(f)))

    def update(self, f: Array, m: Array) -> Array:
        """Return the G for which the next B is EG."""
        s = self.plus_lambda(f)
        return np.asarray(self.inverse(m + self.regularization * s @ s) @ s)

    def plus_lambda(self, f: Array) -> Array:
        return np.asarray(f + self.regularization * np.eye(len(f)))

    def inverse(self, matrix: Array) -> Array:
        return pseudo_inverse(matrix, self.precision)


def als_step(products: Products, b: Array, loss: Loss) -> tuple[Array, float]:
    """Return the next B, and the loss of the given B, which the same products yield."""
    e = products.db(b)
    f = products.btb(b)
    m = products.bte(b, e)
    return products.eg(e, loss.update(f, m)), loss.at(f, m)


def finish(products: Products, b: Array, loss: Loss) -> tuple[Array, Array, Array, float]:
    """Solve the longer side for this B, and `balance` both. Return that side, B, σ and the loss."""
    f = products.btb(b)
    s = loss.plus_lambda(f)
    other = products.rh(products.bf(b, loss.inverse(s)))
    other_gram = inner_products(other)
    # `other` solves its least squares, so RB = other · S, and the error needs no product with R.
    error = max(0.0, float(loss.squared_norm - np.sum(other_gram * (2 * s - f))))
    other, b, sigma = balance(other, b, other_gram, f)
    return other, b, sigma, error + 2 * loss.regularization * float(sigma.sum())


def balance(u: Array, v: Array, utu: Array, vtv: Array) -> tuple[Array, Array, Array]:
    """Return factors with the same UVᵀ and UᵀU = VᵀV = diag(σ), descending; and the non-zero σ.

    ALS fixes its factors only up to an invertible d×d matrix, under which distances between items
    would mean nothing. Columns beyond the rank of UVᵀ are zero. `u` may be overwritten.
    """
    values, vectors = significant_eigenpairs(vtv)
    root = vectors * np.sqrt(values)
    squares, rotation = significant_eigenpairs(root.T @ utu @ root)
    sigma = np.sqrt(squares)
    padding = ((0, 0), (0, u.shape[1] - len(sigma)))
    to_v = np.pad((root / values) @ rotation * np.sqrt(sigma), padding)
    to_u = np.pad(root @ rotation / np.sqrt(sigma), padding)
    balanced_v = v @ to_v.astype(v.dtype)
    # An eigenvector's sign is arbitrary; a rule for it makes runs comparable.
    cubes = np.einsum("ij,ij,ij->j", balanced_v, balanced_v, balanced_v)
    signs = np.where(cubes < 0, -1, 1).astype(v.dtype)
    balanced_v *= signs
    return _rotated(u, to_u * signs), balanced_v, sigma


def _rotated(tall: Array, square: Array) -> Array:
    """Return tall · square, in the memory of the first if that is stored by row."""
    result, square = (
        tall if tall.flags.c_contiguous else np.empty_like(tall, order="C"),
        square.astype(tall.dtype),
    )
    for rows in panels(len(tall), 1, 4096):
        result[rows] = tall[rows] @ square
    return result
