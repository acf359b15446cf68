"""Reads NumPy arrays and SciPy's sparse matrices, from memory or from `.npy` and `.npz` files."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse

from coded_als.base.arrays import Array, is_finite, panels
from coded_als.base.errors import Problem
from coded_als.base.scratch import compact
from coded_als.data.ratings import Ratings
from coded_als.reading.context import THREE_COLUMNS, ReadContext, damaged
from coded_als.reading.entries import Cells, assemble, from_dense
from coded_als.reading.formats.frames import grid_of_frames
from coded_als.reading.tables.grid import Grid
from coded_als.reading.tables.ids import positions
from coded_als.reading.tables.numbers import absent_numbers


def read_npy(path: Path, context: ReadContext) -> Ratings | Grid:
    context.reading.format = "npy"
    with damaged(".npy"):
        with path.open("rb") as file:
            _check_npy_header(file, path.stat().st_size)
        array = np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    return read_array(array, context)


def read_array(array: Array, context: ReadContext) -> Ratings | Grid:
    """Return the array as a ratings matrix, or as a grid if it has a row for each rating."""
    options = context.options
    if array.ndim == 1 and array.dtype.names:
        return _as_table({name: array[name] for name in array.dtype.names})
    if array.ndim == 2 and (
        options.layout == "ratings" or options.user or options.item or options.drop
    ):
        return _as_table({str(position): column for position, column in enumerate(array.T)})
    if not options.layout and _could_be_table(array):
        raise Problem(
            f"the array's {array.shape[1]} columns could be user, item and more, or those of a "
            "matrix; set layout=ratings or layout=matrix"
        )
    ratings = dense_ratings(array, context)
    if array.shape[1] == 3 and len(array) > 20 and not options.layout:
        context.note(THREE_COLUMNS)
    return ratings


def _could_be_table(array: Array) -> bool:
    """Return whether a narrow array starts with two columns that look like ids, and not ratings."""
    if array.ndim != 2 or not 2 <= array.shape[1] <= 5 or array.dtype.kind not in "iuf":
        return False
    ids = array[:1000, :2]
    if len(ids) <= 20 or not ((ids == ids.round()) & (ids >= 0)).all() or ids[:, 1].max() <= 10:
        return False
    return len(np.unique(ids[:, 0])) < len(ids) < 2 * len(np.unique(ids, axis=0))


def read_npz(path: Path, context: ReadContext) -> Ratings:
    context.reading.format = "SciPy npz"
    with damaged(".npz"):
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                with archive.open(member) as file:
                    _check_npy_header(file, member.file_size)
        with np.load(path, allow_pickle=False) as arrays:
            context.limits.check_shape(*two_sides(tuple(arrays["shape"])))
        matrix = scipy.sparse.load_npz(path)
    return read_sparse(matrix, context)


def read_sparse(matrix: Any, context: ReadContext) -> Ratings:
    """Return the stored cells of a sparse matrix, which the result may share arrays with."""
    users, items = two_sides(matrix.shape)
    context.limits.check_shape(users, items)
    if hasattr(matrix, "check_format"):
        with damaged("sparse matrix's"):
            matrix.check_format(full_check=True)  # its C code would follow a bad index
    is_plain = not (context.options.missing or context.options.duplicates)
    if is_plain and matrix.format == "csr" and matrix.has_canonical_format:
        values = _real(matrix.data)
        if is_finite(values):  # otherwise `sparse_ratings` refuses the matrix, and names the cell
            context.reading.duplicates, index = "sum", np.int32 if matrix.nnz < 2**31 else np.int64
            pattern = (each.astype(index, copy=False) for each in (matrix.indices, matrix.indptr))
            by_user = scipy.sparse.csr_array((compact(values), *pattern), (users, items))
            return Ratings(by_user, positions(users), positions(items))
    cells = matrix.tocoo()
    if matrix.format == "bsr":  # its zeros only fill up its blocks
        cells.eliminate_zeros()
    return sparse_ratings(cells, context)


def dense_ratings(matrix: Array, context: ReadContext) -> Ratings:
    users, items = two_sides(matrix.shape)
    context.limits.check_shape(users, items)
    matrix = _real(matrix)
    observed = None
    for rows in panels(users, items, 1 << 22):  # a mapped file need not fit in memory

        def place(index: int, first: int = rows.start) -> str:
            return f"row {first + index // items}, column {index % items} (counting from 0)"

        absent = absent_numbers(matrix[rows].ravel(), context.options.missing, place)
        if absent.any():
            observed = np.ones(matrix.shape, bool) if observed is None else observed
            observed[rows] = ~absent.reshape(-1, items)
    return from_dense(matrix, observed, positions(users), positions(items), context)


def sparse_ratings(matrix: Any, context: ReadContext) -> Ratings:
    def place(index: int) -> str:
        return f"row {matrix.row[index]}, column {matrix.col[index]} (counting from 0)"

    values = _real(matrix.data)
    kept = ~absent_numbers(values, context.options.missing, place)
    context.skip("without a value", int((~kept).sum()))
    cells = Cells(matrix.row[kept], matrix.col[kept], values[kept])
    # To SciPy and to the format's other readers, a repeated cell is a sum.
    return assemble(cells, positions(matrix.shape[0]), positions(matrix.shape[1]), context, "sum")


def _as_table(columns: dict[str, Array]) -> Grid:
    def source(names: Sequence[str], start: int, count: int) -> pl.DataFrame:
        with damaged(".npy"):
            cells = {name: columns[name][start : start + count] for name in names}
            return pl.DataFrame({n: c.astype(c.dtype.newbyteorder("=")) for n, c in cells.items()})

    return grid_of_frames(source, list(columns), min(map(len, columns.values()), default=0))


def _check_npy_header(file: Any, size: int) -> None:
    """Refuse pickled objects and impossible shapes, before NumPy allocates any memory."""
    major, _ = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise Problem("the array holds pickled objects, which could run code; save plain numbers")
    if math.prod(shape) * max(1, dtype.itemsize) > size:
        raise Problem(f"the file declares the shape {shape} and is too short for it; send it again")


def two_sides(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return a shape as (users, items), or refuse one that is empty or not a matrix's."""
    if len(shape) != 2:
        raise Problem(f"the array has the shape {shape}; send a matrix of users × items")
    if min(shape) < 1:
        raise Problem(f"the matrix is empty, with the shape {shape}; send one with ratings")
    return int(shape[0]), int(shape[1])


def _real(values: Array) -> Array:
    """Return real numbers as floats, in float32 if their type fits it, and refuse any others."""
    if values.dtype.kind not in "biuf":
        way_out = ", or set layout=ratings if it is a table" if values.dtype.kind in "SU" else ""
        raise Problem(f"the matrix holds {values.dtype}; send real numbers{way_out}")
    single = values.dtype.itemsize <= (4 if values.dtype.kind == "f" else 2)
    return values.astype(np.float32 if single else np.float64, copy=False)
