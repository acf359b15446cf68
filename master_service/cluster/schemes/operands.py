"""The factors of coded products, and how their shares are made."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.codes.fold import Fold
from coded_als.data.ratings import Matrix, dense_rows, times
from coded_als.planning.partitions import PANEL_ROWS
from common.wire import PIECE_BYTES, Streamed
from master_service.cluster.schemes.checks import FreivaldsCheck, norm
from master_service.cluster.seats import Content, Share

_NORM_PROBES = 16  # with these, the estimate of a norm is below half of it about once in 1,000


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
    """A factor of a coded product that the master has as a dense matrix.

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


class Gram:
    """D = RᵀR as a left factor. `form` gives D, and is called only if a worker lacks its share.

    Without `form`, D is never built: a share of it is a sum over R's rows, so each worker adds its
    own up from folded panels of R.
    """

    name = "D"

    def __init__(
        self, r: Matrix, precision: str, content: Content, form: Callable[[], Array] | None
    ) -> None:
        self.shape = r.shape[1], r.shape[1]
        self._r, self._precision, self._content, self._form = r, precision, content, form
        self._panels = list(panels(r.shape[0], 1, PANEL_ROWS))

    def share(self, fold: Fold) -> Share:
        weights = fold.rows.tobytes(), fold.columns.tobytes()
        content = self._content.narrowed(self._precision, bool(self._form), *weights)
        if form := self._form:
            return Share(self.name, lambda: [{self.name: _folded(form(), fold)}], content=content)
        build = functools.partial(self._folded_panels, fold)
        return Share(self.name, build, panels=len(self._panels), content=content)

    def check(self, *, transposed: bool) -> FreivaldsCheck:
        return self._check

    def _folded_panels(self, fold: Fold) -> Iterator[Mapping[str, Streamed]]:
        sides = {"left": Fold(np.ones(1), fold.rows), "right": Fold(np.ones(1), fold.columns)}
        for rows in self._panels:
            panel = dense_rows(self._r, rows, None)
            yield {side: _folded(panel, by, self._precision) for side, by in sides.items()}

    @functools.cached_property
    def _check(self) -> FreivaldsCheck:
        def times_d(y: Array) -> Array:
            return times(self._r.T, times(self._r, y, self._precision), self._precision)

        # For a normal y, ‖Dy‖² is ‖D‖² on average. Twice the estimate is a safe bound.
        probes = np.random.default_rng().standard_normal((self.shape[0], _NORM_PROBES))
        bound = 2 * norm(times_d(probes)) / math.sqrt(_NORM_PROBES)
        # D's own cells are sums as long as R is high, and their rounding grows with the root of it.
        return FreivaldsCheck(
            self.shape, bound * math.sqrt(self._r.shape[0] / self.shape[0]), times_d
        )


def _folded(matrix: Array, fold: Fold, precision: str | None = None) -> Streamed:
    """Return the folded matrix, to be encoded a panel at a time as it is sent."""
    dtype = np.dtype(precision or matrix.dtype)
    height, width = fold.shape(matrix.shape)
    slices = panels(height, width * dtype.itemsize, PIECE_BYTES)
    if dtype == matrix.dtype:
        return Streamed((height, width), dtype, (fold(matrix, rows) for rows in slices))
    # Only panels of R come here, and their rows are not folded.
    return Streamed((height, width), dtype, (fold(matrix[rows].astype(dtype)) for rows in slices))
