"""Turns what a caller gives as data into one file, for a master or for the reader."""

import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from coded_als.api import ReadOptions
from coded_als.base.files import GATHERED
from coded_als.base.polars_calls import polars_writer
from coded_als.remote import Remote
from coded_als.sources.objects import in_memory, is_open
from coded_als.sources.paths import files_of

_Options = TypeVar("_Options", bound=ReadOptions)


def counts_columns(options: ReadOptions) -> bool:
    """Return whether these options name a column by its position."""
    roles = options.user, options.item, options.value, options.time, options.basket
    return any((role or "").isdecimal() for role in (*roles, *(options.drop or ())))


def file_name(data: Any) -> str | None:
    """Return what to call this data in lists, if it comes from files."""
    if isinstance(data, Remote):
        return data.description
    paths = (
        data
        if isinstance(data, list | tuple)
        else [getattr(data, "name", data) if is_open(data) else data]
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
    elif is_open(data) and isinstance(data.read(0), bytes):
        yield data
    else:
        with tempfile.TemporaryFile() as file:
            _write(in_memory(data, by_position=by_position), file)
            file.seek(0)
            yield file


def _write(data: Any, file: BinaryIO) -> None:
    """Write what `in_memory` returned, in the supported format that suits its type."""
    if isinstance(data, bytes):
        file.write(data)
    elif isinstance(data, Remote):
        data.fetch_into(file)
    elif is_open(data):  # as text
        file.writelines(line.encode(errors="surrogateescape") for line in data)
    elif isinstance(data, np.ndarray):
        np.save(file, data, allow_pickle=False)
    elif hasattr(data, "tocoo"):
        from scipy.sparse import save_npz

        save_npz(file, data, compressed=False)
    else:
        _write_frame(iter([data]), file)


@polars_writer
def _write_frame(frames: Iterator[Any], file: BinaryIO) -> None:
    next(frames).write_parquet(file, compression="lz4")
