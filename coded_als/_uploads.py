"""Turns arrays, frames and other Python data into a file that the master can read.

pandas, Polars and SciPy objects are recognised by their attributes, so that none of those libraries
is imported needlessly.
"""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from coded_als.api import ReadOptions
from coded_als.internal.errors import CodedALSError


def counts_columns(options: ReadOptions) -> bool:
    """Return whether these options name a column by its position."""
    return any((role or "").isdecimal() for role in (options.user, options.item, options.value))


@contextmanager
def as_file(data: Any, *, by_position: bool = False) -> Iterator[BinaryIO]:
    """Yield the data as an open binary file, written to a temporary one if need be.

    With `by_position` a pandas index goes last, so that it does not shift the columns' positions.
    """
    if isinstance(data, str | PathLike):
        with Path(data).open("rb") as file:
            yield file
    elif hasattr(data, "read") and isinstance(data.read(0), bytes):
        yield data
    else:
        with tempfile.TemporaryFile() as file:
            if hasattr(data, "iloc") and data.ndim == 2:
                data = _from_pandas(data, index_last=by_position)
            _write(data, file)
            file.seek(0)
            yield file


def _write(data: Any, file: BinaryIO) -> None:
    """Write the data in the supported format that suits its type."""
    if isinstance(data, bytes):
        file.write(data)
    elif hasattr(data, "read"):  # opened as text
        file.writelines(line.encode(errors="surrogateescape") for line in data)
    elif hasattr(data, "tocoo"):
        from scipy.sparse import save_npz

        save_npz(file, data if data.format in ("csr", "csc") else data.tocoo(), compressed=False)
    elif hasattr(data, "collect_schema"):
        data.lazy().collect().write_parquet(file, compression="lz4")
    elif isinstance(data, list | tuple | dict) and not _is_numeric(data):
        file.write(json.dumps(data, default=str).encode())
    elif np.ma.isMaskedArray(data):
        from scipy.sparse import coo_array

        _write(
            coo_array((data.compressed(), np.nonzero(~np.ma.getmaskarray(data))), data.shape), file
        )
    elif (array := np.asarray(data)).dtype != object:
        np.save(file, array, allow_pickle=False)
    elif array.ndim == 2:
        _write(array.tolist(), file)
    else:
        raise CodedALSError(
            f"cannot upload a {type(data).__name__}; give a path, a matrix or a data frame"
        )


def _is_numeric(rows: Any) -> bool:
    """Return whether NumPy reads these rows as numbers, which makes them a matrix."""
    try:
        return np.asarray(rows).dtype.kind in "biuf"
    except ValueError:
        return False


def _from_pandas(frame: Any, *, index_last: bool) -> Any:
    """Return a pandas frame as a Polars one, without the pyarrow that Polars would need."""
    import polars as pl

    index = frame.index
    columns = [(str(name), frame.iloc[:, n]) for n, name in enumerate(frame.columns)]
    if any(index.names) or not np.array_equal(index, np.arange(len(frame))):
        levels = [index.get_level_values(n) for n in range(index.nlevels)]
        labels = [(str(level.name or ""), level) for level in levels]
        columns = columns + labels if index_last else labels + columns
    if len({name for name, _ in columns}) < len(columns):
        raise CodedALSError("two of the frame's columns or index levels share a name; rename one")

    def convert(name: str, column: Any) -> pl.Series:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return pl.Series(name, column.to_numpy(), nan_to_null=True)  # NaN is pandas' empty cell
        cells = zip(column.tolist(), column.isna().tolist(), strict=True)
        return pl.Series(name, [None if gap else str(cell) for cell, gap in cells], pl.String)

    return pl.DataFrame({name: convert(name, column) for name, column in columns})
