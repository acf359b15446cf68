"""The products that a solver may ask for, computed here. Subclasses move them to the workers."""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.ratings import Matrix, times


class Products:
    """Computes every product on the master. A method is named for its factors: `bte` is BᵀE."""

    def __init__(self, r: Matrix, precision: str = "float64") -> None:
        self.r, self.precision = r, precision

    def db(self, b: Array) -> Array:
        return np.asarray(self.r.T @ (self.r @ b))

    def btb(self, b: Array) -> Array:
        return np.asarray(b.T @ b)

    def bte(self, b: Array, e: Array) -> Array:
        return np.asarray(b.T @ e)

    def eg(self, e: Array, g: Array) -> Array:
        return np.asarray(e @ g)

    def bf(self, b: Array, f_inverse: Array) -> Array:
        """H = BF⁻¹."""
        return np.asarray(b @ f_inverse)

    def rh(self, h: Array) -> Array:
        return times(self.r, h, self.precision).astype(float, copy=False)
