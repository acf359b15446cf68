"""The factors of coded products, and how their shares are made."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from coded_als.internal.arrays import Array, panels
from coded_als.internal.codes.fold import Fold
from coded_als.internal.planning.partitions import PANEL_ROWS
from coded_als.internal.ratings import Matrix, dense_rows, times
from common.wire import PIECE_BYTES, Streamed
from master_service.cluster.schemes.checks import FreivaldsCheck, norm
from master_service.cluster.seats import Share


class Left(Protocol):
    """The left factor of a coded product. Workers hold it as shares."""

    @property
    def name(self) -> str: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    def share(self, fold: Fold) -> Share: ...

    def check(self, *, transposed: bool) -> FreivaldsCheck: ...


@dataclass(frozen=True)
class Operand:
    """A matrix that the master has.

    Workers keep a `held` one under its name, so later products that fold it alike send nothing;
    a new `version` replaces it. Otherwise it travels with each request.
    """

    name: str
    matrix: Array
    held: bool = True
    version: int = 0
    _checks: dict[bool, FreivaldsCheck] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def share(self, fold: Fold) -> Share:
        return Share(self.name, lambda: [{self.name: _folded(self.matrix, fold)}], self.version)

    def check(self, *, transposed: bool) -> FreivaldsCheck:
        if transposed not in self._checks:
            a = self.matrix.T if transposed else self.matrix
            self._checks[transposed] = FreivaldsCheck(
                a.shape, norm(a), lambda y: a @ y.astype(a.dtype)
            )
        return self._checks[transposed]


class UnformedGram:
    """D = RᵀR, which exists nowhere.

    Its share is (Σ τ_r R_j)ᵀ(Σ τ_p R'_i), for two cuts of R's columns. That is a sum over R's rows,
    so each worker adds up its own from folded panels.
    """

    def __init__(self, name: str, r: Matrix, precision: str) -> None:
        self.name, self.shape = name, (r.shape[1], r.shape[1])
        self._r, self._precision = r, precision
        self._panels = list(panels(r.shape[0], 1, PANEL_ROWS))

    def share(self, fold: Fold) -> Share:
        def build() -> Iterator[Mapping[str, Streamed]]:
            sides = {"left": Fold(np.ones(1), fold.rows), "right": Fold(np.ones(1), fold.columns)}
            for rows in self._panels:
                panel = dense_rows(self._r, rows, None)
                yield {side: _folded(panel, by, self._precision) for side, by in sides.items()}

        return Share(self.name, build, version=len(self._panels), is_summed=True)

    def check(self, *, transposed: bool) -> FreivaldsCheck:
        return self._check

    @functools.cached_property
    def _check(self) -> FreivaldsCheck:
        def times_d(y: Array) -> Array:
            return times(self._r.T, times(self._r, y, self._precision), self._precision)

        # ‖Dy‖² is ‖D‖² on average. The second factor allows for sums as long as R is high.
        size = norm(times_d(np.random.default_rng().standard_normal((self.shape[0], 16)))) / 4
        return FreivaldsCheck(
            self.shape, size * 2 * (self._r.shape[0] / self.shape[0]) ** 0.5, times_d
        )


def _folded(matrix: Array, fold: Fold, precision: str | None = None) -> Streamed:
    """Encoded a panel at a time as it is sent, so encoding overlaps the upload."""
    dtype = np.dtype(precision or matrix.dtype)
    height, width = fold.shape(matrix.shape)
    slices = panels(height, width * dtype.itemsize, PIECE_BYTES)
    if dtype == matrix.dtype:
        return Streamed((height, width), dtype, (fold(matrix, rows) for rows in slices))
    # Only panels of R come here, and their rows are not folded.
    return Streamed((height, width), dtype, (fold(matrix[rows].astype(dtype)) for rows in slices))
