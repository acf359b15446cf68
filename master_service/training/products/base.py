"""The products that a solver may ask for."""

from abc import ABC, abstractmethod

import numpy as np

from coded_als.internal.arrays import Array, panels

_GRAM_ROWS = 8192  # float32 adds up this many rows with little loss; float64 adds up the panels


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


def inner_products(columns: Array) -> Array:
    """Return AᵀA in float64, without a float64 copy of A."""
    total = np.zeros((columns.shape[1], columns.shape[1]))
    for rows in panels(len(columns), 1, _GRAM_ROWS):
        total += columns[rows].T @ columns[rows]
    return total
