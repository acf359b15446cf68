"""Converts any library's data frame to a Polars one, through Arrow where the library offers it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from coded_als.base.errors import CodedALSError
from coded_als.base.ids import as_id
from coded_als.base.polars_calls import require_polars


def as_frame(data: Any, *, index_last: bool) -> Any:
    """Return a Polars frame, or None if the data is no frame."""
    # pandas needs pyarrow for Arrow's interface, which also has no place for its labels.
    if hasattr(data, "iloc") and data.ndim == 2:
        return _from_pandas(data, index_last=index_last)
    if hasattr(data, "iloc"):
        return _from_pandas(_as_table(data), index_last=index_last)
    if hasattr(data, "collect_schema"):
        import polars as pl

        if isinstance(data, pl.DataFrame) and pl.Object not in data.dtypes:
            return data
        require_polars("read a lazy frame, or a frame of Python objects")
        frame = data.lazy().collect()
        if isinstance(frame, pl.DataFrame):
            objects = [cells for cells in frame if cells.dtype == pl.Object]
            return frame.with_columns(_from_objects(c.name, c.to_list()) for c in objects)
        data = frame
    if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
        import polars as pl

        require_polars("read an Arrow table")
        rows = pl.Series(data)
        if rows.dtype != pl.Struct:
            raise CodedALSError("this is one column; give a table with users and items")
        return rows.struct.unnest()
    if any(hasattr(data, name) for name in ("columns", "column_names", "__dataframe__")):
        raise CodedALSError(
            f"cannot tell whether this {type(data).__name__} is a table or a matrix; give it as an "
            "Arrow table or a pandas or Polars frame, or as a NumPy array"
        )
    return None


def as_json(cell: Any) -> Any:
    """Return what JSON has in place of a set, an array or any other object."""
    if isinstance(cell, set | frozenset):
        return sorted(cell, key=str)
    return cell.tolist() if isinstance(cell, np.ndarray) else str(cell)


def _as_table(series: Any) -> Any:
    """Return a pandas series, such as a groupby's, as a frame."""
    if series.index.nlevels == 1 and series.index.name is None:
        raise CodedALSError("this is one column; give a frame with users and items")
    is_named = series.name is not None and series.name not in series.index.names
    name = series.name if is_named else "value" if series.index.nlevels > 1 else "item"
    return series.to_frame(name)


def _from_pandas(frame: Any, *, index_last: bool) -> Any:
    import polars as pl

    columns = [(name, frame.iloc[:, n]) for n, name in enumerate(_column_names(frame.columns))]
    if _has_labels(frame):
        levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
        labels = [("" if level.name is None else str(level.name), level) for level in levels]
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


def _has_labels(frame: Any) -> bool:
    """Return whether a frame's index says more than how its rows were numbered."""
    index, numbers = frame.index, frame.index.get_level_values(-1)
    if any(name is not None for name in index.names) or numbers.dtype.kind not in "iu":
        return True
    # `concat` and `explode` repeat the numbers, and no matrix has one label for two rows.
    is_repeated = not numbers.is_unique and (frame.shape[1] > 2 or 0 in numbers)
    if index.nlevels > 1:
        return len(frame.columns) < 2
    return not is_repeated and not np.array_equal(numbers, np.arange(len(frame)))


def _column_names(columns: Any) -> list[str]:
    """Return one name for each column. Of a pivot's levels, only the one that varies counts."""
    if columns.nlevels == 1:
        return [str(name) for name in columns]
    paths = [[str(part) for part in path if part != ""] for path in columns]
    if all(name is None for name in columns.names):  # as `agg` makes them
        return [" ".join(path) for path in paths]
    whole = [path for path in paths if len(path) == columns.nlevels]
    varying = [n for n, level in enumerate(zip(*whole, strict=True)) if len(set(level)) > 1]
    if len(varying) > 1:
        raise CodedALSError(
            f"the columns have several levels, as in {tuple(whole[0])}; select one value of each "
            f"level but the items', as in frame[{whole[0][0]!r}]"
        )
    level = varying[0] if varying else -1
    # A margin has its name at the last level too, and a former index only at the first.
    return [path[level] if len(path) == columns.nlevels else "".join(path[:1]) for path in paths]


def _from_objects(name: str, cells: list[Any]) -> Any:
    """Return a Polars column of Python objects, as bytes or else as text. Lists become JSON."""
    import polars as pl

    if all(isinstance(cell, bytes | None) for cell in cells):
        return pl.Series(name, cells, pl.Binary if any(cells) else pl.String)
    # Short tuples that all have one length are keys of several parts.
    lengths = {len(cell) for cell in cells if type(cell) is tuple}
    are_tuples_lists = lengths not in ({2}, {3})

    def text(cell: Any) -> str:
        if type(cell) is not str:
            if isinstance(cell, Mapping):
                return json.dumps({str(key): own for key, own in cell.items()}, default=as_json)
            if isinstance(cell, set | frozenset) or (type(cell) is tuple and are_tuples_lists):
                cell = [*cell] if type(cell) is tuple else as_json(cell)
            if isinstance(cell, list | np.ndarray):
                elements = np.ravel(np.array(cell, object))
                return json.dumps(
                    [e if isinstance(e, dict) else plain(e) for e in elements], default=str
                )
        return plain(cell).encode(errors="backslashreplace").decode()

    def plain(cell: Any) -> str:
        # 101.0 is 101. One that is too large to be exact keeps the form by which it gets a warning.
        return as_id(cell) if isinstance(cell, float) and abs(cell) < 2**53 else str(cell)

    return pl.Series(name, [None if cell is None else text(cell) for cell in cells], pl.String)
