"""A block of sparse rows, checked once so that the compiled loops can take it on trust."""

import copy

import numpy as np

from coded_als.base.arrays import Array, balanced_slices
from coded_als.base.errors import Problem
from coded_als.kernels.layout import check_floats, frozen

_PANEL_MULTIPLICATIONS = 1e8  # 5 to 15 milliseconds, measured on one AVX2 core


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
