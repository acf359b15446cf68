"""The matrix that a linear family factors: the ratings, transformed, damped and taken tall."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, panels
from coded_als.data.ratings import Matrix, times
from coded_als.data.sparse import row_panels
from coded_als.solvers.prepared import Prepared, Rows

_PANEL_ENTRIES = 1 << 18  # few enough that a panel's float64 copy stays in the cache


class ScaledRatings:
    """X = diag(user scales) · R · diag(item scales), which is built only for schemes that need it.

    Damping weights a cell by the square of its two scales, so scaling R keeps the problem linear.
    """

    def __init__(self, data: Prepared, dampings: tuple[float, float], precision: str) -> None:
        self.data, self.precision = data, precision
        self.is_damped = bool(any(dampings) or data.weighting)
        # Together with `data.selection`, this is X's cache key.
        self.key = data.value_map, *dampings, *filter(None, [data.weighting])
        users, items = data.scales(dampings)
        self.scales: tuple[Array, Array] = users.astype(precision), items.astype(precision)
        self.short_side = int(len(users) >= len(items))  # 0 for the users, 1 for the items
        self.shape = max(len(users), len(items)), min(len(users), len(items))

    def rows(self, side: int) -> Rows:
        """Return X with a row for each user (0) or item (1)."""
        scales = (self.scales[side], self.scales[1 - side]) if self.is_damped else None
        return replace(self.data.rows(side, self.precision), scales=scales)

    @cached_property
    def tall(self) -> Matrix:
        """X itself, with the longer side as its rows."""
        matrix, (users, items) = self.data.training, self.scales
        if isinstance(matrix, np.ndarray):
            matrix = self._dense * (users[0] * items[0]) if self.is_damped else self._dense
        else:
            parts = (
                panel.data * items.take(panel.indices) * users[rows].repeat(np.diff(panel.indptr))
                for rows, panel in self._panels()
            )
            values = self.data.ratings.scratch.joined(parts, matrix.nnz, self.precision)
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
        scaled = (self.scales[side] * vector).astype(self.precision)
        if isinstance(self.data.training, np.ndarray):
            image = times(self._dense if side else self._dense.T, scaled, self.precision)
        elif side:
            image = np.concatenate([panel @ scaled for _, panel in self._panels()])
        else:
            image = np.asarray(sum(panel.T @ scaled[rows] for rows, panel in self._panels()))
        return np.asarray(self.scales[1 - side] * image)

    def _squared_norm(self) -> float:
        users, items = (scale.astype(float) ** 2 for scale in self.scales)
        if isinstance(self.data.training, np.ndarray):  # all users share a scale; all items too
            slices = panels(len(users), len(items), _PANEL_ENTRIES)
            parts = (self._dense[rows].astype(float) for rows in slices)
            return float(users[0] * items[0] * sum(np.vdot(part, part) for part in parts))
        total = 0.0
        for rows, panel in self._panels():
            panel.data = np.square(panel.data, dtype=float)
            total += users[rows] @ (panel @ items) if self.is_damped else panel.data.sum()
        return float(total)

    def _panels(self) -> Iterator[tuple[slice, Any]]:
        """Yield the sparse R a few users at a time, with its values transformed."""
        by_user = self.data.rows(0, self.precision)
        for rows, panel in row_panels(by_user.matrix(), max(_PANEL_ENTRIES, 4 * by_user.width)):
            panel.data = by_user.mapped(panel.data)
            yield rows, panel

    @cached_property
    def _dense(self) -> Array:
        """The dense R, with its values transformed."""
        matrix, transform = np.asarray(self.data.training), self.data.value_map
        return transform(matrix.astype(self.precision) if transform.log else matrix)
