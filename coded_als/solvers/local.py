"""The backend that computes in the calling process, with the loops that workers run."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from coded_als.base.arrays import Array, inner_products, panels, squares_of
from coded_als.kernels.method import Operation
from coded_als.kernels.products import scaled_product
from coded_als.kernels.runner import ONE_BLAS_THREAD, PanelRunner
from coded_als.kernels.scoring import Scoring, best_items
from coded_als.kernels.top import Ranked
from coded_als.solvers.backend import Alternation, HalfStep, Products, Vectors
from coded_als.solvers.prepared import Rows
from coded_als.solvers.scaled import ScaledRatings

if TYPE_CHECKING:
    from coded_als.kernels.block import Block
    from coded_als.kernels.neighbours import Cooccurrence


class LocalBackend(ExitStack):
    """Runs every kernel on the whole matrix, spread over threads. Use it as a context manager."""

    def __init__(self, precision: str, threads: int) -> None:
        super().__init__()
        self.precision, self.runner = precision, PanelRunner(threads)

    def products(self, x: ScaledRatings) -> Products:
        return _Products(x, self.runner)

    def alternation(self, users: Rows, items: Rows) -> Alternation:
        # After each small product, BLAS's idle threads would spin on the cores that kernels need.
        self.enter_context(ONE_BLAS_THREAD)
        return _Alternation((users, items), self.runner)

    def best_items(self, scoring: Scoring) -> Ranked:
        return best_items(scoring, self.runner)

    def neighbours(self, groups: "Cooccurrence") -> Ranked:
        from coded_als.kernels.neighbours import nearest

        return nearest(groups, np.arange(len(groups.scales)), self.runner)


class _Products(Products):
    """Multiplies by the ratings as they are stored, by user, so that they need no transposing."""

    def __init__(self, x: ScaledRatings, runner: PanelRunner) -> None:
        self._rows, self._is_transposed, self._runner = x.rows(0), x.short_side == 0, runner
        rows = self._rows
        self._block = rows.mapped(rows.matrix()) if rows.is_dense else _block_of(rows)

    def db(self, b: Array) -> Array:
        return self._multiply("transposed_gram" if self._is_transposed else "gram", b)

    def rh(self, h: Array) -> Array:
        return self._multiply("transposed_times" if self._is_transposed else "times", h)

    def _multiply(self, operation: Operation, b: Array) -> Array:
        b, scales = b.astype(self._rows.dtype, copy=False), self._rows.scales or (None, None)
        return scaled_product(self._block, operation, b, scales, self._runner)


@dataclass(frozen=True)
class _InMemory:
    """`Vectors` that are one array."""

    array: Array
    counts: Array
    runner: PanelRunner

    @property
    def gram(self) -> Array:
        def add_up(slices: Iterator[slice]) -> Any:
            return sum(inner_products(self.array[rows]) for rows in slices)

        slices = list(panels(len(self.array), self.array.shape[1], 1 << 18))
        return np.asarray(sum(self.runner.spread(add_up, slices)))

    @property
    def squares(self) -> Array:
        return squares_of(self.array, self.counts)

    @property
    def nbytes(self) -> int:
        return self.array.nbytes

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.array, dtype, copy=copy)


class _Alternation:
    """Holds the ratings twice: by user and by item."""

    def __init__(self, sides: tuple[Rows, Rows], runner: PanelRunner) -> None:
        self._sides, self._blocks = sides, [_block_of(rows) for rows in sides]
        self._runner, self._buffers = runner, dict[object, Array]()

    def hold(self, side: int, vectors: Array) -> Vectors:
        return _InMemory(vectors, self._sides[side].counts, self._runner)

    def solve(self, step: HalfStep) -> tuple[Vectors, float]:
        from coded_als.kernels import solves  # imports Numba

        method, arrays = step.method, step.arrays
        fixed = solves.fixed_factor(
            [np.asarray(step.fixed)],
            self._runner,
            has_bias=method.has_bias,
            mean=method.mean,
            white=arrays.get("white"),
            buffers=self._buffers,
            sweeps=(method.steps + 1) * len(self._blocks[step.side]),
        )
        solved = solves.solve_rows(
            self._blocks[step.side],
            fixed,
            np.asarray(step.guess) if step.guess else None,
            arrays["flat"],
            arrays["per_entry"],
            self._runner,
            method,
            arrays.get("back"),
        )
        return self.hold(step.side, solved[:, :-1]), float(solved[:, -1].sum(dtype=float))


def _block_of(rows: Rows) -> "Block":
    from coded_als.kernels.block import Block  # imports Numba

    matrix = rows.matrix()
    values = None if rows.value_map.binary else rows.mapped(matrix.data)
    return Block(rows.starts, matrix.indices.astype(np.int32, copy=False), values, rows.width)
