"""The matrix that a linear family factors: the ratings, transformed, damped and taken tall."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, balanced_slices, panels
from coded_als.data.ratings import Matrix, times
from coded_als.training.prepared import Prepared, Rows

_PANEL_ENTRIES = 1 << 18  # few enough that a panel's float64 copy stays in the cache


class ScaledRatings:
    """X = diag(user scales) · R · diag(item scales), which is built only for schemes that need it.

    Damping weights a cell by the square of its two scales, so scaling R keeps the problem linear.
    """

    def __init__(self, data: Prepared, dampings: tuple[float, float], precision: str) -> None:
        self.data, self.precision, self.is_damped = data, precision, any(dampings)
        self.key = data.value_map, *dampings  # with the data's selection, this names X
        users, items = (
            np.maximum(n, 1.0) ** -a for n, a in zip(data.counts, dampings, strict=True)
        )
        self.scales: tuple[Array, Array] = users.astype(precision), items.astype(precision)
        self.short_side = int(len(users) >= len(items))  # which side B is: 0 users, 1 items
        self.shape = max(len(users), len(items)), min(len(users), len(items))

    def rows(self, side: int) -> Rows:
        """Return X with a row for each user (0) or item (1)."""
        scales = (self.scales[side], self.scales[1 - side]) if self.is_damped else None
        return replace(self.data.rows(side, self.precision), scales=scales)

    @cached_property
    def tall(self) -> Matrix:
        """X itself, with the longer side as its rows."""
        matrix, (users, items) = self._unscaled, self.scales
        if self.is_damped and isinstance(matrix, np.ndarray):
            matrix = matrix * (users[0] * items[0])  # every count is the same
        elif self.is_damped:
            values = items.take(matrix.indices)
            values *= matrix.data
            values *= np.repeat(users, np.diff(matrix.indptr))
            matrix = csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
        tall: Matrix = matrix if self.short_side else matrix.T
        return tall

    @property
    def squared_norm(self) -> float:
        """‖X‖², summed in float64."""
        return self.data.statistic(("norm", self.key, self.precision), self._squared_norm)

    def times_vector(self, vector: Array, *, transposed: bool = False) -> Array:
        """Return the tall X, or its transpose, times one vector."""
        side = self.short_side ^ transposed  # the side that the vector has a number for
        matrix = self._unscaled if side else self._unscaled.T
        return np.asarray(
            self.scales[1 - side] * times(matrix, self.scales[side] * vector, self.precision)
        )

    def _squared_norm(self) -> float:
        matrix, (users, items) = self._unscaled, (scale.astype(float) ** 2 for scale in self.scales)
        if isinstance(matrix, np.ndarray) or not self.is_damped:
            values = matrix if isinstance(matrix, np.ndarray) else matrix.data
            slices = panels(len(values), values[:1].size, _PANEL_ENTRIES)
            pieces = (values[rows].astype(float) for rows in slices)
            return float(users[0] * items[0] * sum(np.vdot(piece, piece) for piece in pieces))
        total = 0.0
        for rows in balanced_slices(matrix.indptr, 1 + matrix.nnz // _PANEL_ENTRIES):
            starts = matrix.indptr[rows.start : rows.stop + 1]
            entries = slice(starts[0], starts[-1])
            squares = (
                np.square(matrix.data[entries], dtype=float),
                matrix.indices[entries],
                starts - starts[0],
            )
            total += users[rows] @ (csr_array(squares, shape=(len(starts) - 1, len(items))) @ items)
        return float(total)

    @cached_property
    def _unscaled(self) -> Any:
        """R with its values transformed, with a row for each user."""
        matrix, transform = self.data.training, self.data.value_map
        if isinstance(matrix, np.ndarray):
            return transform(matrix.astype(self.precision) if transform.log else matrix)
        wide = np.promote_types(matrix.dtype, self.precision)
        values = transform(matrix.data.astype(wide, copy=False)).astype(self.precision, copy=False)
        return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
