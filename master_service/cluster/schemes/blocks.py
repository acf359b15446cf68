"""A matrix's rows in blocks of about equal work, and who holds each."""

import functools
from collections import deque
from typing import Any

import numpy as np

from coded_als.internal.arrays import Array, balanced_slices, panels
from coded_als.internal.ratings import Sparse
from common.wire import PIECE_BYTES, Streamed
from master_service.cluster.seats import Seat, Seating, Share


class Blocks:
    """A matrix's rows, cut and dealt to one seating; and how long its rounds have taken."""

    def __init__(self, name: str, matrix: "Array | Sparse", dtype: str, seating: Seating) -> None:
        self.seating = seating
        seats = seating.seats
        dense = isinstance(matrix, np.ndarray)
        starts = np.arange(len(matrix) + 1) if isinstance(matrix, np.ndarray) else matrix.indptr
        self.rows = balanced_slices(starts, len(seats))
        build = _dense_share if dense else _sparse_share
        self.shares = [
            Share(f"{name}-{block}", functools.partial(build, matrix, rows, dtype))
            for block, rows in enumerate(self.rows)
        ]
        self.recent_waits: deque[float] = deque(maxlen=5)
        self.rounds = 0

    def holders(self, block: int) -> list[Seat]:
        """Its own holder first."""
        seats, copies = self.seating.seats, self.seating.plan.stragglers + 1
        return [seats[(block + copy) % len(seats)] for copy in range(copies)]


def _dense_share(matrix: Any, rows: slice, dtype: str) -> list[dict[str, Streamed]]:
    return [{"rows": _converted(matrix[rows], dtype)}]


def _sparse_share(matrix: Any, rows: slice, dtype: str) -> list[dict[str, Array | Streamed]]:
    starts = matrix.indptr[rows.start : rows.stop + 1].astype(np.int64)
    entries = slice(starts[0], starts[-1])
    columns, values = (
        _converted(matrix.indices[entries], "int32"),
        _converted(matrix.data[entries], dtype),
    )
    return [{"starts": starts - starts[0], "columns": columns, "values": values}]


def _converted(array: Array, dtype: str) -> Streamed:
    slices = panels(len(array), array[:1].nbytes, PIECE_BYTES)
    return Streamed(array.shape, np.dtype(dtype), (array[part] for part in slices))
