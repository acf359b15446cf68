"""Converts callers' frames, matrices and lists to the few types that the reader takes.

pandas, Polars and SciPy objects are recognised by their attributes, so that none of those libraries
is imported needlessly.
"""

import json
from os import PathLike
from typing import Any

import numpy as np

from coded_als.base.errors import CodedALSError
from coded_als.base.polars_calls import require_polars
from coded_als.remote import Remote
from coded_als.sources.paths import files_of


def in_memory(data: Any, *, by_position: bool = False) -> Any:
    """Return typed data as a Polars frame, a sparse matrix or an array, and other data as it is."""
    if isinstance(data, bytes | str | PathLike | Remote) or is_open(data) or files_of(data):
        return data
    if hasattr(data, "iloc") and data.ndim == 2:
        return _from_pandas(data, index_last=by_position)
    if hasattr(data, "collect_schema"):
        import polars as pl

        if isinstance(data, pl.DataFrame) and pl.Object not in data.dtypes:
            return data
        require_polars("read a lazy frame, or a frame of Python objects")
        frame = data.lazy().collect()
        objects = [cells for cells in frame if cells.dtype == pl.Object]
        return frame.with_columns(_from_objects(cells.name, cells.to_list()) for cells in objects)
    if hasattr(data, "tocoo"):
        return data if data.format in ("csr", "csc", "bsr") else data.tocoo()
    if isinstance(data, list | tuple | dict) and not _is_numeric(data):
        return json.dumps(data, default=str).encode()
    if np.ma.isMaskedArray(data):
        from scipy.sparse import coo_array

        return coo_array((data.compressed(), np.nonzero(~np.ma.getmaskarray(data))), data.shape)
    array = np.asarray(data)
    if array.dtype != object:
        return array
    if array.ndim == 2:
        return in_memory(array.tolist())
    raise CodedALSError(
        f"cannot read a {type(data).__name__}; give a path, a matrix or a data frame"
    )


def is_open(data: Any) -> bool:
    """Return whether this is an open file. A pandas frame may have a column named `read`."""
    return callable(getattr(data, "read", None))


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
    converted: dict[str, pl.Series] = {}
    for name, column in columns:
        # The reader takes these for one name, and refuses it if it is used.
        while name in converted:
            name += " "
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            # NaN is pandas' empty cell.
            converted[name] = pl.Series(name, column.to_numpy(), nan_to_null=True)
        elif column.dtype.kind == "M":
            converted[name] = pl.Series(name, column.to_numpy("datetime64[us]"))
        else:
            cells = zip(column.tolist(), column.isna().tolist(), strict=True)
            converted[name] = _from_objects(name, [None if gap else cell for cell, gap in cells])
    return pl.DataFrame(converted)


def _from_objects(name: str, cells: list[Any]) -> Any:
    """Return a Polars column of Python objects, as bytes or else as text. Lists become JSON."""
    import polars as pl

    if all(isinstance(cell, bytes | None) for cell in cells):
        return pl.Series(name, cells, pl.Binary if any(cells) else pl.String)

    def text(cell: Any) -> str:
        if isinstance(cell, list | np.ndarray):
            return json.dumps([str(element) for element in np.ravel(np.array(cell, object))])
        return str(cell).encode(errors="backslashreplace").decode()

    return pl.Series(name, [None if cell is None else text(cell) for cell in cells], pl.String)
