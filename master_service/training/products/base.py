"""The products that a solver may ask for."""

from abc import ABC, abstractmethod

import numpy as np

from coded_als.internal.arrays import Array, inner_products


class Products(ABC):
    """A method is named for its factors: `bte` is BᵀE. The master computes all but those with R."""

    @abstractmethod
    def db(self, b: Array) -> Array: ...

    @abstractmethod
    def rh(self, h: Array, /) -> Array: ...

    def btb(self, b: Array) -> Array:
        return inner_products(b)

    def bte(self, b: Array, e: Array) -> Array:
        return np.asarray(b.T @ e)

    def eg(self, e: Array, g: Array) -> Array:
        return np.asarray(e @ g)

    def bf(self, b: Array, square: Array) -> Array:
        """Return B times a d×d matrix, which is F⁻¹ in the paper."""
        return np.asarray(b @ square.astype(b.dtype))
