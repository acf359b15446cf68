"""The orthonormal vectors that a solver collects, and the products with them."""

import numpy as np

from coded_als.base.arrays import Array, panels

_RESTART_PANEL = 1 << 21  # numbers of the basis that a restart rewrites at a time
_PANEL_COLUMNS = 2048


class Basis:
    """Orthonormal vectors, one in each row of `rows`.

    The solver only appends rows, and only `rotate` rewrites them. So a backend may keep copies of
    the rows that it has seen. `weights` with n columns apply to the first n rows.
    """

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    def project_out(self, block: Array, end: int, start: int = 0) -> Array:
        """Make the block's rows orthogonal to the rows from `start` to `end`, in place.

        Return the inner products that they had with those.
        """
        rows = self.rows[start:end]
        products = (rows @ block.T).T  # BLAS is faster this way round
        if len(rows):
            subtract_product(block, products, rows)
        return np.asarray(products)

    def combined(self, weights: Array) -> Array:
        """Return weights · rows."""
        # This way round the result's transpose is in C order, as a factor should be.
        return np.asarray(self.rows[: weights.shape[1]].T @ weights.T.astype(self.rows.dtype)).T

    def rotate(self, weights: Array) -> None:
        """Replace the first rows by `combined(weights)`."""
        count, size = weights.shape
        weights = weights.astype(self.rows.dtype)
        for columns in panels(self.rows.shape[1], size, _RESTART_PANEL):
            self.rows[:count, columns] = weights @ self.rows[:size, columns]


def subtract_product(target: Array, left: Array, right: Array) -> None:
    """Take left · right from the target in place, in panels that stay in the cache."""
    for columns in panels(target.shape[1], 1, _PANEL_COLUMNS):
        target[:, columns] -= left @ right[:, columns]
