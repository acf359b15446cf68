"""Finds the files that a folder, a pattern or a list of paths stands for."""

import glob
import os
import re
from os import PathLike
from pathlib import Path
from typing import Any

from coded_als.base.errors import CodedALSError
from coded_als.base.files import is_hidden, natural_order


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
    if not files and (path / "_temporary").is_dir():
        raise CodedALSError(f"{path} holds only _temporary: the job that writes it is unfinished")
    if not files:
        raise CodedALSError(f"{path} {'holds' if path.is_dir() else 'matches'} no file")
    return sorted(files, key=lambda file: natural_order(str(file)))
