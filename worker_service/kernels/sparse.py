"""Kernels on a block of sparse rows. Checks what the compiled loops in `loops` take on trust."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from coded_als.internal.arrays import Array, balanced_slices
from coded_als.internal.errors import Problem
from common.compiled import call
from common.messages import Solve
from worker_service.kernels import loops
from worker_service.kernels.runner import PanelRunner

_PANEL_MULTIPLICATIONS = 2e7
_MOST_FACTORS = 4096


@dataclass(frozen=True)
class Block:
    """CSR."""

    starts: Array
    columns: Array
    values: Array

    def __len__(self) -> int:
        return len(self.starts) - 1

    def checked(self, fixed: Array) -> tuple[Array, Array, Array]:
        """Its arrays for the loops, given the matrix whose rows its columns name."""
        starts, columns, values = self.starts, self.columns, self.values
        is_sound = (
            (starts.ndim, columns.ndim, values.ndim, fixed.ndim) == (1, 1, 1, 2)
            and (starts.dtype.name, columns.dtype.name, fixed.dtype.kind) == ("int64", "int32", "f")
            and values.dtype == fixed.dtype
            and len(starts) > 0
            and fixed.size > 0
            and starts[0] == 0
            and starts[-1] == len(columns) == len(values)
            and (starts[:-1] <= starts[1:]).all()
            and (not len(columns) or columns.view(np.uint32).max() < len(fixed))
        )
        if not is_sound:
            raise Problem(f"the share is not a CSR block that fits an operand of {fixed.shape}")
        # Unsigned, so that Numba adds no test for negative indices.
        return starts, columns.view(np.uint32), values

    def slices(self, entry_cost: float, threads: int) -> list[slice]:
        count = int(len(self.columns) * entry_cost / _PANEL_MULTIPLICATIONS / threads) + 1
        return balanced_slices(self.starts, count * threads)


def gram(block: Block, b: Array, runner: PanelRunner) -> Array:
    """blockᵀ · block · b."""
    arrays = block.checked(b)

    def work(slices: Iterator[slice]) -> Array:
        total = np.zeros_like(b)
        for rows in slices:
            call(loops.add_gram, *arrays, rows.start, rows.stop, b, total)
        return total

    first, *rest = runner.spread(work, block.slices(2 * b.shape[1], runner.threads))
    return sum(rest, first)


def solve_rows(
    kernel: Solve, block: Block, fixed: Array, offsets: Array, guess: Array, runner: PanelRunner
) -> Array:
    arrays, width = block.checked(fixed), fixed.shape[1]
    if (
        guess.shape != (len(block), width)
        or offsets.shape != (len(fixed),)
        or not 0 < width <= _MOST_FACTORS
    ):
        raise Problem(
            f"a guess of {guess.shape} and offsets of {offsets.shape} do not fit the block"
        )
    result = np.empty((len(block), width + 1), fixed.dtype)
    result[:, :width] = guess
    # Each coordinate's penalty is flat + per_entry · the row's count.
    flat, per_entry = np.zeros((2, width), fixed.dtype)
    (flat if kernel.alpha is not None else per_entry)[:] = kernel.regularization
    if kernel.bias_regularization is not None:
        flat[-1], per_entry[-1] = kernel.bias_regularization, 0
    problem = *arrays, fixed, offsets.astype(fixed.dtype, copy=False), flat, per_entry

    loop: Callable[..., None]
    if kernel.nonnegative:
        loop, cost = loops.solve_nonnegative, width * width
        settings: tuple[float, ...] = (width - (kernel.bias_regularization is not None),)
    else:
        loop, cost = loops.solve_by_gradients, 2 * width * (kernel.steps + 1)
        alpha = -1.0 if kernel.alpha is None else kernel.alpha
        settings = alpha, kernel.steps, float(np.finfo(fixed.dtype).eps)

    def work(slices: Iterator[slice]) -> None:
        for rows in slices:
            call(loop, *problem, *settings, rows.start, rows.stop, result)

    runner.spread(work, block.slices(cost, runner.threads))
    return result
