"""Checks arrays, and lays them out in memory the way that the compiled loops need."""

import numpy as np

from coded_als.base.arrays import Array, ceil_div
from coded_als.base.errors import Problem, TooLarge, describe_bytes
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.vectors import LINE_BYTES

_PRECISIONS = np.dtype(np.float32), np.dtype(np.float64)


def check_floats(name: str, array: Array, *shape: int | None) -> None:
    """Refuse an array that is not float32 or float64 of this shape. None stands for any length."""
    fits = array.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype not in _PRECISIONS:
        lengths = " × ".join("any" if wanted is None else str(wanted) for wanted in shape)
        raise Problem(
            f"{name} must be float32 or float64 of shape {lengths}, "
            f"not {array.dtype} of shape {array.shape}"
        )


def check_memory(size: int, runner: PanelRunner) -> None:
    """Refuse to build an array of more bytes than the runner allows."""
    if size > runner.memory:
        raise TooLarge(f"an array of {describe_bytes(size)} is beyond CODED_ALS_MEMORY_BUDGET")


def frozen(array: Array) -> Array:
    """Return a read-only view of an array, or of a copy if the array is strided or unaligned.

    Numba would otherwise compile a loop anew for each mixture of these properties in its inputs.
    """
    view = np.require(array, requirements=["C_CONTIGUOUS", "ALIGNED"]).view()
    view.flags.writeable = False
    return view


def whole_lines(count: int, dtype: np.dtype[np.generic]) -> int:
    """Round a number of elements up, so that they fill whole cache lines."""
    return ceil_div(count * dtype.itemsize, LINE_BYTES) * LINE_BYTES // dtype.itemsize


def aligned_zeros(rows: int, width: int, dtype: np.dtype[np.generic]) -> Array:
    """Return a matrix of zeros that starts on a cache line."""
    size = rows * width * dtype.itemsize
    memory = np.zeros(size + LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(rows, width)
