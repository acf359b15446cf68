"""The matrix that `full` factors: the ratings, transformed and damped, and taken tall."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from coded_als.internal.arrays import Array, balanced_slices, panels
from coded_als.internal.objectives.full import Full
from coded_als.internal.ratings import Matrix, times
from coded_als.internal.recent import Recent
from master_service.cluster.schemes.checks import FreivaldsCheck
from master_service.cluster.schemes.rows import Rows
from master_service.cluster.seats import Content
from master_service.training.prepare import Prepared

_PANEL_ENTRIES = 1 << 18  # few enough that a panel's float64 copy stays in the cache
# Each takes passes over all entries, which a later job on the same X is spared.
_norms, _checks = Recent[float](8), Recent[FreivaldsCheck](8)


class ScaledRatings:
    """X = diag(user scales) · R · diag(item scales), which is built only for schemes that need it.

    Damping weights a cell by the square of its two scales, so scaling R keeps the problem linear.
    """

    def __init__(self, data: Prepared, objective: Full, precision: str) -> None:
        self._data, self.precision = data, precision
        self._dampings = objective.user_damping, objective.item_damping
        self.is_damped = any(self._dampings)
        users, items = (
            np.maximum(n, 1.0) ** -a for n, a in zip(data.counts, self._dampings, strict=True)
        )
        self.scales: tuple[Array, Array] = users.astype(precision), items.astype(precision)
        self.short_side = int(len(users) >= len(items))  # which side B is: 0 users, 1 items
        self.shape = max(len(users), len(items)), min(len(users), len(items))
        self._longest_sum = sum(int(counts.max()) for counts in data.counts)

    @property
    def content(self) -> Content:
        """Names X, for what is kept of it from job to job."""
        return replace(self._data.content, layout="gram").narrowed(
            self._data.value_map, *self._dampings
        )

    def rows(self, side: int) -> Rows:
        """Return X for workers to hold, with a row for each user (0) or item (1)."""
        scales = (self.scales[side], self.scales[1 - side]) if self.is_damped else None
        return replace(self._data.rows(side, self.precision), scales=scales)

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
        return _norms.get((self.content, self.precision), self._squared_norm)

    def db_check(self, rows: slice | None = None) -> FreivaldsCheck:
        """Return the check of products with XᵀX, for the tall X or some of its rows."""

        def times_y(y: Array) -> Array:
            return self._transposed_times(self._times(y)[rows or slice(None)], rows)

        return self._check("DB", rows, self.shape[1], self.squared_norm, times_y)

    def rh_check(self, rows: slice | None = None) -> FreivaldsCheck:
        """Return the check of products with the tall X, or with some of its rows."""
        length = rows.stop - rows.start if rows else self.shape[0]
        times_y = partial(self._transposed_times, rows=rows)
        return self._check("RH", rows, length, self.squared_norm**0.5, times_y)

    def _check(
        self,
        product: str,
        rows: slice | None,
        length: int,
        norm: float,
        times_y: Callable[[Array], Array],
    ) -> FreivaldsCheck:
        def make() -> FreivaldsCheck:
            shape = self.shape[1], length
            return FreivaldsCheck(shape, norm, times_y, self._longest_sum).detached()

        return make() if rows else _checks.get((self.content, self.precision, product), make)

    def _transposed_times(self, vector: Array, rows: slice | None) -> Array:
        """Return the transpose of these rows of the tall X, times one vector."""
        padding = (rows.start, self.shape[0] - rows.stop) if rows else 0
        return self._times(np.pad(vector, padding), transposed=True)

    def _times(self, vector: Array, *, transposed: bool = False) -> Array:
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
        matrix, transform = self._data.training, self._data.value_map
        if isinstance(matrix, np.ndarray):
            return transform(matrix.astype(self.precision) if transform.log else matrix)
        wide = np.promote_types(matrix.dtype, self.precision)
        values = transform(matrix.data.astype(wide, copy=False)).astype(self.precision, copy=False)
        return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
