"""Reads a ratings CSV with a header, or a `.npy` matrix."""

from pathlib import Path

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from coded_als.api import ReadOptions
from common.errors import Problem
from master_service.datasets.ratings import Ratings


def read(path: Path, options: ReadOptions) -> tuple[Ratings, list[str]]:
    with path.open("rb") as file:
        start = file.read(6)
    if not start.strip():
        raise Problem("the file is empty; send ratings as CSV, or a matrix as .npy")
    return (_read_matrix(path), []) if start == b"\x93NUMPY" else _read_csv(path, options)


def _read_matrix(path: Path) -> Ratings:
    try:
        matrix = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise Problem(f"the .npy file cannot be read: {error}") from None
    if matrix.ndim != 2 or not matrix.size or matrix.dtype.kind not in "biuf":
        raise Problem(f"need a matrix of real numbers, not {matrix.dtype} of shape {matrix.shape}")
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise Problem(f"row {row}, column {column} holds {matrix[row, column]}; put a number there")
    users, items = (np.arange(size).astype(str) for size in matrix.shape)
    return Ratings(np.asarray(matrix, float, order="C"), users, items)


def _read_csv(path: Path, options: ReadOptions) -> tuple[Ratings, list[str]]:
    chosen = [options.user or "0", options.item or "1", options.value or "2"]
    try:
        table = pl.read_csv(path, infer_schema=False)
        user, item, text = (table[c] if c in table else table[:, int(c)] for c in chosen)
    except (pl.exceptions.PolarsError, ValueError, IndexError):
        raise Problem("the file is not a CSV with columns for user, item and rating") from None
    if table.is_empty():
        raise Problem("the file is empty below its header; add a row for each rating")
    value = text.cast(pl.Float64, strict=False)
    for row in (~value.is_finite().fill_null(False) | user.is_null() | item.is_null()).arg_true():
        raise Problem(f"line {row + 2} needs a user, an item and a finite number: {table.row(row)}")
    entries = pl.DataFrame({"u": user, "i": item, "v": value}).unique(["u", "i"], keep="last")
    user_ids, rows = np.unique(entries["u"].to_numpy().astype(str), return_inverse=True)
    item_ids, columns = np.unique(entries["i"].to_numpy().astype(str), return_inverse=True)
    merged = len(table) - len(entries)
    notes = [f"{merged} rows repeat a pair; the last value stands"] if merged else []
    return Ratings(csr_array((entries["v"].to_numpy(), (rows, columns))), user_ids, item_ids), notes
