"""Turns what callers give as data into a source for the reader, or into a file for a master.

pandas, Polars and SciPy objects are recognised by their attributes, so that none of those libraries
is imported needlessly.
"""

import glob
import json
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from coded_als.api import ReadOptions
from coded_als.base.errors import CodedALSError
from coded_als.base.files import GATHERED, is_hidden, natural_order
from coded_als.remote import Remote

_Options = TypeVar("_Options", bound=ReadOptions)


def counts_columns(options: ReadOptions) -> bool:
    """Return whether these options name a column by its position."""
    roles = options.user, options.item, options.value, options.time, *(options.drop or ())
    return any((role or "").isdecimal() for role in roles)


def files_of(data: Any) -> list[tuple[str, Path]]:
    """Return the names and paths of the files in a folder, a pattern or a list of paths.

    For one plain file, and for all other data, there are none.
    """
    is_one = isinstance(data, str | PathLike)
    paths = [data] if is_one else data if isinstance(data, list | tuple) else []
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        return []
    if is_one and Path(data).exists() and not Path(data).is_dir():
        return []
    if is_one and not Path(data).exists() and not re.search(r"[*?[]", str(data)):
        return []  # opening it names the fault
    files = [file.absolute() for path in paths for file in _expanded(Path(path))]
    root = (
        Path(data).absolute()
        if is_one and Path(data).is_dir()
        else Path(os.path.commonpath([f.parent for f in files]))
    )
    return [(file.relative_to(root).as_posix(), file) for file in dict.fromkeys(files)]


def file_name(data: Any) -> str | None:
    """Return what to call this data in lists, if it comes from files."""
    if isinstance(data, Remote):
        return data.description
    paths = (
        data
        if isinstance(data, list | tuple)
        else [getattr(data, "name", data) if _is_open(data) else data]
    )
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        return None
    name = Path(paths[0]).absolute().name.encode(errors="replace").decode()
    return name + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")


def options_for(data: Any, options: _Options) -> _Options:
    """Return the options to read this data with. Files that the caller picked are all read."""
    is_folder = isinstance(data, str | PathLike) and Path(data).is_dir()
    if options.member or is_folder or not files_of(data):
        return options
    return options.model_copy(update={"member": "*"})


def _expanded(path: Path) -> list[Path]:
    """Return a file, or the files in a folder or of a pattern, in the order of their numbers."""
    if path.exists() or not re.search(r"[*?[]", str(path)):
        found = [path]
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    files = [
        file
        for each in found
        for file in (each.rglob("*") if each.is_dir() else [each])
        if file is each or (file.is_file() and not is_hidden(file.relative_to(each)))
    ]
    if not files:
        raise CodedALSError(f"{path} {'holds' if path.is_dir() else 'matches'} no file")
    return sorted(files, key=lambda file: natural_order(str(file)))


@contextmanager
def as_file(data: Any, *, by_position: bool = False) -> Iterator[BinaryIO]:
    """Yield the data as an open binary file, written to a temporary one if need be.

    With `by_position` a pandas index goes last, so that it does not shift the columns' positions.
    """
    if parts := files_of(data):
        with tempfile.TemporaryFile() as file:
            with zipfile.ZipFile(file, "w", strict_timestamps=False) as archive:
                archive.comment = GATHERED
                for name, path in parts:
                    archive.write(path, name.encode(errors="replace").decode())
            file.seek(0)
            yield file
    elif isinstance(data, str | PathLike):
        with Path(data).open("rb") as file:
            yield file
    elif _is_open(data) and isinstance(data.read(0), bytes):
        yield data
    else:
        with tempfile.TemporaryFile() as file:
            _write(in_memory(data, by_position=by_position), file)
            file.seek(0)
            yield file


def in_memory(data: Any, *, by_position: bool = False) -> Any:
    """Return typed data as a Polars frame, a sparse matrix or an array, and other data as it is."""
    if isinstance(data, bytes | str | PathLike | Remote) or _is_open(data) or files_of(data):
        return data
    if hasattr(data, "iloc") and data.ndim == 2:
        return _from_pandas(data, index_last=by_position)
    if hasattr(data, "collect_schema"):
        import polars as pl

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


def _is_open(data: Any) -> bool:
    """Return whether this is an open file. A pandas frame may have a column named `read`."""
    return callable(getattr(data, "read", None))


def _write(data: Any, file: BinaryIO) -> None:
    """Write what `in_memory` returned, in the supported format that suits its type."""
    if isinstance(data, bytes):
        file.write(data)
    elif isinstance(data, Remote):
        data.fetch_into(file)
    elif _is_open(data):  # as text
        file.writelines(line.encode(errors="surrogateescape") for line in data)
    elif isinstance(data, np.ndarray):
        np.save(file, data, allow_pickle=False)
    elif hasattr(data, "tocoo"):
        from scipy.sparse import save_npz

        save_npz(file, data, compressed=False)
    else:
        data.write_parquet(file, compression="lz4")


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
