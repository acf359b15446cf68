"""d×d algebra that stays finite when a matrix is singular."""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.errors import Problem

# Eigenvalues below this share of the largest are rounding error.
_NOISE = {"float64": 1e-14, "float32": 1e-7}


def significant_eigenpairs(matrix: Array, precision: str = "float64") -> tuple[Array, Array]:
    """Of a positive semidefinite matrix: those above the noise, largest first."""
    if not np.isfinite(matrix).all():
        raise Problem(f"the numbers overflow {precision}; scale the ratings down")
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = values > _NOISE[precision] * values.max(initial=0)
    return values[kept][::-1], vectors[:, kept][:, ::-1]


def pseudo_inverse(matrix: Array, precision: str = "float64") -> Array:
    values, vectors = significant_eigenpairs(matrix, precision)
    return np.asarray((vectors / values) @ vectors.T)


def whitening(matrix: Array, precision: str) -> tuple[Array, Array]:
    """W with WᵀAW = I, and the W⁻ᵀ that undoes it. Both are 0 where A is."""
    values, vectors = significant_eigenpairs(matrix, precision)
    padding = ((0, 0), (0, len(matrix) - len(values)))
    return np.pad(vectors / np.sqrt(values), padding), np.pad(vectors * np.sqrt(values), padding)


def balance(u: Array, v: Array) -> tuple[Array, Array, Array]:
    """Factors with the same UVᵀ and UᵀU = VᵀV = diag(σ), descending; and the non-zero σ.

    ALS fixes its factors only up to an invertible d×d matrix, under which distances between items
    would mean nothing. Columns beyond the rank of UVᵀ are zero.
    """
    values, vectors = significant_eigenpairs(v.T @ v)
    root = vectors * np.sqrt(values)
    squares, rotation = significant_eigenpairs(root.T @ (u.T @ u) @ root)
    sigma = np.sqrt(squares)
    balanced_v = v @ ((root / values) @ rotation * np.sqrt(sigma))
    # An eigenvector's sign is arbitrary; a rule for it makes runs comparable.
    signs = np.where((balanced_v**3).sum(axis=0) < 0, -1, 1)
    balanced_u = u @ (root @ rotation * (signs / np.sqrt(sigma)))
    padding = ((0, 0), (0, u.shape[1] - len(sigma)))
    return np.pad(balanced_u, padding), np.pad(balanced_v * signs, padding), sigma
