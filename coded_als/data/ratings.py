"""The ratings matrix in memory and on disk, and helpers for dense and sparse matrices alike."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeAlias

import numpy as np
import polars as pl
from scipy.sparse import csc_array, csr_array

from coded_als.base.arrays import Array, balanced_slices, panels
from coded_als.base.caches import Recent, recent
from coded_als.base.npy import map_arrays, save_arrays
from coded_als.base.scratch import PANEL_ENTRIES, Scratch
from coded_als.base.texts import is_variable, packed, unpacked
from coded_als.data.parquet import write_frames

Sparse: TypeAlias = "csr_array[Any, tuple[int, int]]"
Matrix: TypeAlias = "Array | Sparse | csc_array[Any]"
Seed: TypeAlias = int | tuple[int, ...]
_SORTED_ENTRIES = 1 << 17  # entries sorted by time at once, which bounds the memory
_MOST_STATISTICS = 24  # enough for one search; a statistic has at most a number per user and item


@dataclass(frozen=True)
class Ratings:
    """A matrix with a row for each user and a column for each item, and the ids of both.

    A sparse matrix stores exactly the observed cells, zeros included, with sorted columns. In a
    dense one every cell is observed.
    """

    matrix: "Array | Sparse"
    user_ids: Array
    item_ids: Array
    times: Array | None = None  # of a sparse matrix's entries, in seconds; NaN where unknown
    dataset: str = ""  # the id under which a master stores them
    scratch: Scratch = field(default_factory=Scratch)  # for arrays that are made from the entries
    # Counts, norms and the like. Each took a pass over the entries, which later jobs are spared.
    statistics: Recent = field(default_factory=lambda: recent(_MOST_STATISTICS))

    @property
    def entries(self) -> int:
        """The number of observed cells."""
        return int(self.matrix.size)

    def sparse(self) -> Sparse:
        """Return the matrix in CSR form, with every observed cell stored, zeros too."""
        if not isinstance(self.matrix, np.ndarray):
            return self.matrix
        users, items = self.matrix.shape
        columns, starts = (
            np.tile(np.arange(items, dtype=np.int32), users),
            items * np.arange(users + 1),
        )
        return csr_array((self.matrix.ravel(), columns, starts), shape=(users, items))

    def write_entries(self, file: BinaryIO) -> None:
        """Write the observed cells as Parquet, with the columns user, item, value and any time."""

        def timed(times: Array) -> Iterator[pl.DataFrame]:
            end = 0
            for frame in self.frames():
                own = np.round(times[end : (end := end + len(frame))] * 1e6)
                moments = pl.Series(own).cast(pl.Int64, strict=False).cast(pl.Datetime("us", "UTC"))
                yield frame.with_columns(time=moments)

        write_frames(self.frames() if self.times is None else timed(self.times), file)

    def frames(self) -> Iterator[pl.DataFrame]:
        """Yield the observed cells a few users at a time, as frames of user, item and value."""
        user_ids, item_ids = id_series(self.user_ids), id_series(self.item_ids)
        for rows in panels(len(user_ids), self.entries / len(user_ids), 1 << 18):
            cells = Ratings(self.matrix[rows], self.user_ids[rows], self.item_ids).sparse().tocoo()
            users, items = user_ids[rows][cells.row], item_ids[cells.col]
            yield pl.DataFrame({"user": users, "item": items, "value": cells.data})

    def save(self, folder: Path) -> None:
        """Write the arrays to a folder as `.npy` files, for `load`."""
        matrix = self.matrix
        arrays: dict[str, Array] = {"user_ids": self.user_ids, "item_ids": self.item_ids}
        if isinstance(matrix, np.ndarray):
            arrays["matrix"] = matrix
        else:
            arrays |= {"values": matrix.data, "items": matrix.indices, "starts": matrix.indptr}
        arrays |= {} if self.times is None else {"times": self.times}
        save_arrays(folder, packed(arrays))

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Return saved ratings, which are mapped and not read."""
        arrays = unpacked(map_arrays(folder))
        user_ids, item_ids = arrays["user_ids"], arrays["item_ids"]
        if "matrix" in arrays:
            return cls(arrays["matrix"], user_ids, item_ids, dataset=folder.name)
        parts = arrays["values"], arrays["items"], arrays["starts"]
        matrix = csr_array(parts, shape=(len(user_ids), len(item_ids)))
        return cls(matrix, user_ids, item_ids, arrays.get("times"), folder.name)


def id_series(ids: Array) -> pl.Series:
    return pl.Series(ids.tolist() if is_variable(ids) else ids, dtype=pl.String)


def entry_counts(matrix: "Array | Sparse") -> tuple[Array, Array]:
    """Return the number of observed cells of each user, and of each item."""
    users, items = matrix.shape
    if isinstance(matrix, np.ndarray):
        return np.full(users, items), np.full(items, users)
    return np.diff(matrix.indptr), occurrences(matrix.indices, items)


def occurrences(numbers: Array, count: int) -> Array:
    """Return how often each number below `count` occurs."""
    total = np.zeros(count, int)
    for part in panels(len(numbers), 1, max(1 << 16, 8 * count)):  # bincount copies what it counts
        total += np.bincount(numbers[part], minlength=count)
    return total


def row_panels(matrix: Sparse, entries: int = 0) -> Iterator[tuple[slice, Sparse]]:
    """Cut a CSR matrix into panels of about this many entries. Yield (rows, panel) pairs."""
    for rows in balanced_slices(matrix.indptr, 1 + matrix.nnz // (entries or PANEL_ENTRIES)):
        starts = matrix.indptr[rows.start : rows.stop + 1]
        span = slice(starts[0], starts[-1])
        panel = csr_array((rows.stop - rows.start, matrix.shape[1]), dtype=matrix.dtype)
        # Set afterwards, since the constructor would copy a view of a larger array.
        panel.data, panel.indices = matrix.data[span], matrix.indices[span]
        panel.indptr = starts - starts[0]
        yield rows, panel


def in_time_order(matrix: Sparse, times: Array, seed: Seed) -> Iterator[tuple[Array, Array]]:
    """Yield entries sorted by user and then by time, a few users at a time.

    Each pair of arrays has the entries' users, and their positions in `matrix.data`. Chance decides
    among equal times, and an entry without a time counts as the oldest.
    """
    counts, random = np.diff(matrix.indptr), np.random.default_rng(seed)
    for rows in balanced_slices(matrix.indptr, 1 + matrix.nnz // _SORTED_ENTRIES):
        first, end = matrix.indptr[rows.start], matrix.indptr[rows.stop]
        users = np.repeat(np.arange(rows.start, rows.stop), counts[rows])
        mixed = random.permutation(end - first)
        when = np.nan_to_num(times[first:end], nan=-np.inf)
        if end > first:
            yield users, first + mixed[np.lexsort((when[mixed], users[mixed]))]


def transposed(matrix: Sparse, scratch: Scratch) -> Sparse:
    """Return a CSR matrix's transpose in CSR, working on a panel of its rows at a time."""
    if matrix.nnz <= scratch.most:
        return matrix.T.tocsr()
    starts = np.concatenate([[0], occurrences(matrix.indices, matrix.shape[1]).cumsum()])
    columns, values = (
        scratch.empty(matrix.nnz, each.dtype) for each in (matrix.indices, matrix.data)
    )
    ends = starts[:-1].copy()
    for rows, panel in row_panels(matrix, max(2 * PANEL_ENTRIES, 4 * len(ends))):
        turned = panel.T.tocsr()
        counts = np.diff(turned.indptr)
        places = np.repeat(ends - turned.indptr[:-1], counts) + np.arange(turned.nnz)
        columns[places], values[places] = turned.indices + rows.start, turned.data
        ends += counts
    return csr_array((values, columns, starts.astype(columns.dtype)), shape=matrix.shape[::-1])


def dense_rows(matrix: Matrix, rows: slice, dtype: str | None) -> Array:
    """Return these rows as a dense array: a view, if the matrix is dense and of that type."""
    panel = matrix[rows]
    return np.asarray(panel if isinstance(panel, np.ndarray) else panel.toarray(), dtype)


def times(matrix: Matrix, right: Array, dtype: str) -> Array:
    """Return `matrix @ right` in `dtype`, without converting a whole dense matrix at once."""
    right = right.astype(dtype, copy=False)
    if not isinstance(matrix, np.ndarray):
        return np.asarray(matrix.astype(dtype, copy=False) @ right)
    slices = panels(len(matrix), matrix.shape[1], 1 << 22)
    return np.concatenate([dense_rows(matrix, rows, dtype) @ right for rows in slices])
