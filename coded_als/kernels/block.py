"""A block of sparse rows and other arrays, checked and laid out for the compiled loops."""

import copy

import numpy as np

from coded_als.base.arrays import Array, balanced_slices, ceil_div
from coded_als.base.errors import Problem
from coded_als.kernels.simd import LINE_BYTES

_PANEL_MULTIPLICATIONS = 1e8  # 5 to 15 milliseconds, measured on one AVX2 core
_PRECISIONS = np.dtype(np.float32), np.dtype(np.float64)


class Block:
    """Rows of a sparse matrix with `width` columns, in CSR. Without `values`, every entry is 1.

    It shares the memory of its arrays unless they are strided or unaligned, so they must not change
    afterwards.
    """

    def __init__(self, starts: Array, columns: Array, values: Array | None, width: int) -> None:
        if (starts.ndim, columns.ndim) != (1, 1) or not len(starts):
            raise Problem(f"starts of {starts.shape} and columns of {columns.shape} are not CSR")
        if starts.dtype != np.int64 or columns.dtype != np.int32:
            raise Problem(
                f"CSR needs int64 starts and int32 columns, not {starts.dtype} and {columns.dtype}"
            )
        if values is not None:
            check_floats("a block's values", values, len(columns))
        if not 0 <= width <= 2**31:
            raise Problem(f"a block's width must be between 0 and 2³¹, not {width}")
        self.starts, self.columns, self.width = frozen(starts), frozen(columns), width
        self.values = None if values is None else frozen(values)
        if starts[0] != 0 or starts[-1] != len(columns) or (starts[:-1] > starts[1:]).any():
            raise Problem(f"a block's starts must rise from 0 to its {len(columns)} entries")
        if len(columns) and int(self.columns.view(np.uint32).max()) >= width:
            raise Problem(f"a block's columns must be at least 0 and below its width of {width}")

    def __len__(self) -> int:
        return len(self.starts) - 1

    def rows(self, start: int, stop: int) -> "Block":
        """Return these rows as a block, without copying or reading their entries."""
        if not 0 <= start <= stop <= len(self):
            raise Problem(f"a block of {len(self)} rows has no rows from {start} to {stop}")
        entries = slice(self.starts[start], self.starts[stop])
        part = copy.copy(self)
        part.starts = frozen(self.starts[start : stop + 1] - entries.start)
        part.columns = self.columns[entries]
        part.values = None if self.values is None else self.values[entries]
        return part

    def for_loops(self, dtype: np.dtype[np.generic]) -> tuple[Array, Array, Array, int]:
        """Return the starts, columns, values and value step that the compiled loops take.

        Entry e has the value `values[e * step]`, so that one loop serves blocks of ones as well.
        The columns are unsigned, so that Numba adds no test for negative indices.
        """
        columns = self.columns.view(np.uint32)
        if self.values is None:
            return self.starts, columns, frozen(np.ones(1, dtype)), 0
        if self.values.dtype != dtype:
            raise Problem(f"a block of {self.values.dtype} does not fit an operand of {dtype}")
        return self.starts, columns, self.values, 1

    def panels(self, entry_cost: float, threads: int) -> list[slice]:
        """Cut the rows into panels of equal work, given the multiplications that an entry takes."""
        count = int(len(self.columns) * entry_cost / _PANEL_MULTIPLICATIONS / threads) + 1
        return balanced_slices(self.starts, count * threads)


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
