"""A half-step on a block: solves for each row's vector, with the other side's vectors fixed."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.errors import Problem
from coded_als.kernels.block import Block, aligned_zeros, check_floats, frozen, whole_lines
from coded_als.kernels.compiled import call
from coded_als.kernels.gradient_loop import SPARE_ENTRIES, solve_by_gradients
from coded_als.kernels.method import Method
from coded_als.kernels.nonnegative_loop import solve_nonnegative
from coded_als.kernels.runner import PanelRunner

_MOST_FACTORS = 4096
_PANEL_NUMBERS = 1 << 16  # enough to keep BLAS busy, and they stay in the second-level cache


@dataclass(frozen=True)
class Fixed:
    """The other side's vectors, laid out for the compiled loops. `fixed_factor` makes one."""

    vectors: Array  # each is padded with zeros to whole cache lines
    offsets: Array
    width: int
    has_bias: bool
    white: Array | None
    is_white: bool  # whether the vectors have been multiplied by `white` already

    @property
    def omitted(self) -> int:
        """The coordinate that is 1 in every vector and so is not stored, or −1 if there is none.

        At ranks such as 32 and 64, storing it would cost every vector another cache line.
        """
        return self.width - 1 if self.has_bias and self.white is None else -1


def fixed_factor(
    shards: Sequence[Array],
    runner: PanelRunner,
    *,
    has_bias: bool,
    mean: float,
    white: Array | None = None,
    buffers: dict[object, Array] | None = None,
    sweeps: float = math.inf,
) -> Fixed:
    """Assemble the fixed factor from consecutive ranges of the other side's vectors.

    A column's offset is `mean`. With `has_bias` a vector's last coordinate is added to that, and
    then counts as 1. With `white` the vectors are then multiplied by it.

    `sweeps` is the rows to be solved, times the passes over each row's entries. If that is small,
    the fixed vectors are left unwhitened and each pass applies `white` to its row's vector instead.
    So a worker with few rows does not pay for whitening the whole other side.

    `buffers` keeps the memory for the next factor of this shape: fresh pages are slow to come by.
    """
    width, dtype = _width_and_dtype(shards)
    if white is not None:
        check_floats("white", white, width, width)
        white = white.astype(dtype)
    count, rank = sum(map(len, shards)), width - has_bias
    # On a Zen 3 core, applying `white` in one pass takes as long as whitening three fixed vectors.
    white_now = white if has_bias or 3 * sweeps >= count else None
    stored = rank if white_now is None else width
    buffers, shape = {} if buffers is None else buffers, (count, stored, dtype)
    if shape not in buffers:
        if len(buffers) > 1:  # one for each side is all that a job needs
            buffers.clear()
        buffers[shape] = aligned_zeros(count, whole_lines(stored, dtype), dtype)
    vectors = buffers[shape]
    offsets = np.full(count, mean, dtype)

    def lay_out(shard: Array, first: int, parts: Iterator[slice]) -> None:
        for part in parts:
            given, rows = shard[part], slice(first + part.start, first + part.stop)
            if has_bias:
                offsets[rows] += given[:, rank]
            if white_now is None:
                vectors[rows, :stored] = given[:, :rank]
            else:
                np.matmul(given[:, :rank], white_now[:rank], out=vectors[rows, :stored])
                if has_bias:
                    vectors[rows, :stored] += white_now[rank]

    # Later tasks reuse the factor, so it is laid out whole even if this task is stopped.
    unstoppable = PanelRunner(runner.threads)
    for shard, first in zip(
        shards, itertools.accumulate(map(len, shards), initial=0), strict=False
    ):
        slices = list(panels(len(shard), width, _PANEL_NUMBERS))
        unstoppable.spread(partial(lay_out, shard, first), slices)
    return Fixed(frozen(vectors), frozen(offsets), width, has_bias, white, white_now is not None)


def _width_and_dtype(shards: Sequence[Array]) -> tuple[int, np.dtype[np.generic]]:
    for shard in shards:
        check_floats("a shard of the fixed factor", shard, None, None)
    kinds = {(shard.shape[1], shard.dtype) for shard in shards}
    if len(kinds) != 1:
        raise Problem(f"the fixed factor needs shards of one width and precision, not {len(kinds)}")
    width, dtype = kinds.pop()
    if not 0 < width <= _MOST_FACTORS:
        raise Problem(f"the fixed factor's width must be from 1 to {_MOST_FACTORS}, not {width}")
    return width, dtype


def solve_rows(
    block: Block,
    fixed: Fixed,
    guess: Array | None,
    flat: Array,
    per_entry: Array,
    runner: PanelRunner,
    method: Method,
    back: Array | None = None,
) -> Array:
    """Return each row's improved vector, followed by its loss. A row without entries gets zeros.

    If the fixed factor was whitened, the solve starts from guess · back, the penalties apply in
    that basis, and the vectors are returned times whiteᵀ.
    """
    if len(fixed.vectors) != block.width:
        raise Problem(f"{len(fixed.vectors)} fixed vectors do not fit {block.width} columns")
    if method.nonnegative and method.values != "ratings":
        raise Problem("only ratings can be solved for nonnegative vectors")
    penalties = _penalties(fixed, flat, per_entry, precondition=method.is_preconditioned)
    arrays = block.for_loops(fixed.vectors.dtype)
    problem = *arrays, fixed.vectors, fixed.offsets, fixed.omitted, penalties
    width, dtype, white = fixed.width, fixed.vectors.dtype, fixed.white
    runner.check_memory(len(block) * (width + 1) * dtype.itemsize)
    back = _checked_start(block, fixed, guess, back)
    result, is_empty = np.zeros((len(block), width + 1), dtype), np.diff(block.starts) == 0

    def work(slices: Iterator[slice]) -> None:
        loop, *settings = (
            _descent(fixed) if method.nonnegative else _gradients(block, fixed, method)
        )
        for rows in slices:  # each step finds the panel's vectors in the cache
            vectors = result[rows, :width]
            if guess is not None:
                vectors[:] = guess[rows] if back is None else guess[rows] @ back
                vectors[is_empty[rows]] = 0
            call(loop, *problem, *settings, rows.start, rows.stop, result)
            if white is not None:
                vectors[:] = vectors @ white.T

    padded = penalties.shape[1]
    entry_cost = padded * (padded if method.nonnegative else 2 * method.steps + 1)
    # Several panels for each thread, so that all end at about the same time.
    parts = [
        slice(rows.start + part.start, rows.start + part.stop)
        for rows in block.panels(entry_cost, 4 * runner.threads if runner.threads > 1 else 1)
        for part in panels(rows.stop - rows.start, width, _PANEL_NUMBERS)
    ]
    runner.spread(work, parts, evenly=False)
    return result


def _penalties(fixed: Fixed, flat: Array, per_entry: Array, *, precondition: bool) -> Array:
    """Return four padded rows: flat and per entry for the penalty, then for the preconditioner.

    The residual is divided by the preconditioner, so that is 1 wherever there is no penalty.
    """
    width, dtype = fixed.width, fixed.vectors.dtype
    check_floats("the flat penalties", flat, width)
    check_floats("the penalties per entry", per_entry, width)
    rows = aligned_zeros(4, whole_lines(width, dtype), dtype)
    rows[:2, :width] = flat, per_entry
    if not (rows >= 0).all():
        raise Problem(f"penalties must be at least 0, not {rows.min()}")
    if precondition:
        rows[2:] = rows[:2]
    rows[2, rows[2] + rows[3] == 0] = 1
    return frozen(rows)


def _checked_start(
    block: Block, fixed: Fixed, guess: Array | None, back: Array | None
) -> Array | None:
    """Refuse a guess that does not fit. Return what takes it into the fixed factor's basis."""
    if guess is None:
        return None
    check_floats("the guess", guess, len(block), fixed.width)
    if (back is None) != (fixed.white is None):
        raise Problem("a guess needs `back` if the fixed factor has `white`, and only then")
    if back is None:
        return None
    check_floats("back", back, fixed.width, fixed.width)
    return back.astype(fixed.vectors.dtype)


def _gradients(block: Block, fixed: Fixed, method: Method) -> tuple[object, ...]:
    """Return the loop for conjugate gradients, its settings, and one thread's scratch space."""
    dtype = fixed.vectors.dtype
    room = int(np.diff(block.starts).max(initial=0)) + SPARE_ENTRIES
    whitening = aligned_zeros(0, whole_lines(fixed.width, dtype), dtype)
    if fixed.white is not None and not fixed.is_white:
        whitening = aligned_zeros(2 * fixed.width, whitening.shape[1], dtype)
        whitening[:, : fixed.width] = np.vstack([fixed.white, fixed.white.T])
    return (
        solve_by_gradients,
        whitening.reshape(-1, fixed.width, whitening.shape[1]),
        method.values == "ratings",
        float(method.alpha),
        method.steps,
        float(np.finfo(dtype).eps),
        (0,) * whole_lines(1, dtype),
        np.zeros(room, np.intp),
        *np.zeros((2, room), dtype),
        aligned_zeros(8, whole_lines(fixed.width, dtype), dtype),
    )


def _descent(fixed: Fixed) -> tuple[object, ...]:
    """Return the loop for coordinate descent, its settings, and one thread's scratch space."""
    width, double = fixed.width, np.dtype(np.float64)
    scratch = aligned_zeros(width, width, double), aligned_zeros(3, width, double)
    return solve_nonnegative, width - fixed.has_bias, *scratch
