"""Opens a source of ratings. A file's format is told by its content, never by its name."""

from pathlib import Path
from typing import TypeAlias

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import Sparse
from coded_als.reading.context import ReadContext
from coded_als.reading.formats import archives, delimited, json_text, matrices, matrix_market
from coded_als.reading.formats.frames import open_frame
from coded_als.reading.formats.parquet import open_parquet
from coded_als.reading.formats.text import Text
from coded_als.reading.formats.workbook import open_workbook
from coded_als.reading.tables.grid import Grid

# A file; or in memory, a Polars frame, a NumPy array or a SciPy sparse matrix.
Source: TypeAlias = "Path | pl.DataFrame | Array | Sparse"
# The first bytes of formats that are not supported, so that the error can name them.
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code",
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel workbook",
    (b"\x89HDF",): "HDF5",
    (b"ARROW1",): "Arrow",
    (b"SQLite format",): "a SQLite database",
    (b"\x28\xb5\x2f\xfd",): "compressed with Zstandard",
    (b"%PDF",): "a PDF",
}


def open_source(source: Source, context: ReadContext) -> Ratings | Grid:
    """Return the ratings of a matrix, or the cells of a table that has yet to be read."""
    if isinstance(source, Path):
        return _open_file(source, context)
    if isinstance(source, pl.DataFrame):
        return open_frame(source, context)
    if isinstance(source, np.ndarray):
        context.reading.format = "array"
        return matrices.read_array(source, context)
    context.reading.format = "sparse matrix"
    return matrices.read_sparse(source, context)


def _open_file(path: Path, context: ReadContext) -> Ratings | Grid:
    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith(b"\x93NUMPY"):
        return matrices.read_npy(path, context)
    if start.startswith(b"PAR1"):
        return open_parquet(path, context)
    if start.startswith(archives.ZIP):  # the only zip files that unpacking leaves
        is_workbook = archives.is_workbook(path)
        return (open_workbook if is_workbook else matrices.read_npz)(path, context)
    for marks, what in _REFUSED.items():
        if start.startswith(marks):
            raise Problem(f"the file is {what}; save it as CSV, xlsx, Parquet or .npy instead")

    text = Text(path, context)
    if not text.opening:
        raise Problem("the file is empty; send a table or a matrix")
    if matrix_market.BANNER.search(text.opening):
        return matrix_market.read_matrix_market(text, context)
    if json_text.looks_like_json(text.opening) and not context.options.delimiter:
        return json_text.open_json(text, context)
    return delimited.open_delimited(text, context)
