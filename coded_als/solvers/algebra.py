"""d×d algebra that stays finite when a matrix is singular."""

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem

# Eigenvalues below this fraction of the largest are rounding error.
_NOISE = {"float64": 1e-14, "float32": 1e-7}


def is_significant(eigenvalues: Array, precision: str) -> Array:
    """Return which of these eigenvalues are more than rounding error."""
    return np.asarray(eigenvalues > _NOISE[precision] * eigenvalues.max(initial=0))


def significant_eigenpairs(matrix: Array, precision: str = "float64") -> tuple[Array, Array]:
    """Return a positive semidefinite matrix's eigenpairs above its rounding, largest first."""
    if not np.isfinite(matrix).all():
        raise Problem(f"the numbers overflow {precision}; scale the ratings down")
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = is_significant(values, precision)
    return values[kept][::-1], vectors[:, kept][:, ::-1]


def pseudo_inverse(matrix: Array, precision: str = "float64") -> Array:
    values, vectors = significant_eigenpairs(matrix, precision)
    return np.asarray((vectors / values) @ vectors.T)


def whitening(matrix: Array, precision: str) -> tuple[Array, Array]:
    """Return W with WᵀAW = I, and W⁻ᵀ, for the matrix A. A's null space gives columns of zeros."""
    values, vectors = significant_eigenpairs(matrix, precision)
    padding = ((0, 0), (0, len(matrix) - len(values)))
    return np.pad(vectors / np.sqrt(values), padding), np.pad(vectors * np.sqrt(values), padding)
