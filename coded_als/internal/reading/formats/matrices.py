"""Reads the formats that hold one matrix: `.npy`, SciPy's `.npz` and Matrix Market."""

import math
import re
import tokenize
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import scipy.io
import scipy.sparse

from coded_als.internal.arrays import Array, panels
from coded_als.internal.errors import Problem
from coded_als.internal.ratings import Ratings
from coded_als.internal.reading.context import ReadContext
from coded_als.internal.reading.entries import assemble, from_dense
from coded_als.internal.reading.formats.archives import damaged
from coded_als.internal.reading.formats.text import Text
from coded_als.internal.reading.formats.typed import grid_of_frames
from coded_als.internal.reading.tables.grid import Grid
from coded_als.internal.reading.tables.ids import positions
from coded_als.internal.reading.tables.numbers import absent_numbers

BANNER = re.compile(rb"%MatrixMarket(?=\W+(matrix|vector)\W)", re.I)


def read_npy(path: Path, context: ReadContext) -> Ratings | Grid:
    """Return the array as a ratings matrix, or as a grid if it has a row for each rating."""
    context.reading.format = "npy"
    with damaged(".npy", SyntaxError, TypeError, OverflowError, tokenize.TokenError):
        with path.open("rb") as file:
            _check_npy_header(file, path.stat().st_size)
        array = np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    options = context.options
    if array.ndim == 1 and array.dtype.names:
        return _as_table({name: array[name] for name in array.dtype.names})
    if array.ndim == 2 and (options.layout == "ratings" or options.user or options.item):
        return _as_table({str(position): column for position, column in enumerate(array.T)})
    ratings = _dense(array, context)
    if array.shape[1] == 3 and len(array) > 20 and not options.layout:
        context.note("if the three columns are user, item and rating, set layout=ratings")
    return ratings


def read_npz(path: Path, context: ReadContext) -> Ratings:
    context.reading.format = "SciPy npz"
    with damaged(".npz", Exception):  # SciPy trusts the arrays, and trips in many ways
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                with archive.open(member) as file:
                    _check_npy_header(file, member.file_size)
        with np.load(path, allow_pickle=False) as arrays:
            context.limits.check_shape(*_two_sides(tuple(arrays["shape"])))
        matrix: Any = scipy.sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # its C code would follow a bad index
        return _sparse(matrix.tocoo(), context)


def read_matrix_market(text: Text, context: ReadContext) -> Ratings:
    context.reading.format = "Matrix Market"
    path = context.scratch / "plain.mtx"
    with path.open("wb") as file:
        for chunk in text.chunks():
            if file.tell():
                file.write(chunk)
            elif banner := BANNER.search(chunk):
                file.write(b"%%MatrixMarket" + chunk[banner.end() :])
    with damaged("Matrix Market", OverflowError):
        users, items, entries, *_ = scipy.io.mminfo(path)
        context.limits.check_shape(*_two_sides((users, items)))
        if not 0 <= entries <= 2 * path.stat().st_size:
            raise Problem(f"the file declares {entries:,} entries and is too short for them")
        matrix = scipy.io.mmread(path, spmatrix=False)
    return _dense(matrix, context) if isinstance(matrix, np.ndarray) else _sparse(matrix, context)


def _dense(matrix: Array, context: ReadContext) -> Ratings:
    users, items = _two_sides(matrix.shape)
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


def _sparse(matrix: Any, context: ReadContext) -> Ratings:
    def place(index: int) -> str:
        return f"row {matrix.row[index]}, column {matrix.col[index]} (counting from 0)"

    values = _real(matrix.data)
    kept = ~absent_numbers(values, context.options.missing, place)
    context.skip("without a value", int((~kept).sum()))
    cells = matrix.row[kept], matrix.col[kept], values[kept]
    users, items = matrix.shape
    # To SciPy and to the format's other readers, a repeated cell is a sum.
    return Ratings(
        assemble(*cells, (users, items), context, "sum"), positions(users), positions(items)
    )


def _as_table(columns: dict[str, Array]) -> Grid:
    with damaged(".npy", TypeError, pl.exceptions.PolarsError):
        frame = pl.DataFrame({n: c.astype(c.dtype.newbyteorder("=")) for n, c in columns.items()})
    return grid_of_frames(frame.iter_slices, frame.columns)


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


def _two_sides(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return a shape as (users, items), or refuse one that is empty or not a matrix's."""
    if len(shape) != 2:
        raise Problem(f"the array has the shape {shape}; send a matrix of users × items")
    if min(shape) < 1:
        raise Problem(f"the matrix is empty, with the shape {shape}; send one with ratings")
    return int(shape[0]), int(shape[1])


def _real(values: Array) -> Array:
    """Return real numbers as floats, in float32 if their type fits it, and refuse any others."""
    if values.dtype.kind not in "biuf":
        raise Problem(f"the matrix holds {values.dtype}; send real numbers, or set layout=ratings")
    single = values.dtype.itemsize <= (4 if values.dtype.kind == "f" else 2)
    return values.astype(np.float32 if single else np.float64, copy=False)
