"""Unpacks gzip, bzip2, xz and zip files, and stops at the limit on unpacked bytes."""

import bz2
import errno
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from coded_als.internal.errors import Problem
from coded_als.internal.reading.context import ReadContext, quoted

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_STREAMS: dict[str, tuple[bytes, Callable[[Path], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_MOST_LAYERS = 3  # bounds the work on an archive that contains itself
_FAULTS = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


def unpack(path: Path, context: ReadContext) -> Path:
    """Return the path of the innermost file. Workbooks and sparse `.npz` files stay zipped."""
    for layer in range(_MOST_LAYERS + 1):
        with path.open("rb") as file:
            start = file.read(262)
        if start[257:] == b"ustar":
            raise Problem("the file is a tar archive; send the one file in it that has the ratings")
        kind = next((k for k, (mark, _) in _STREAMS.items() if re.match(mark, start)), None)
        if not kind and not start.startswith(ZIP):
            return path
        with damaged(kind or "zip"):
            source = _STREAMS[kind][1](path) if kind else _only_member(path, context)
            if source is None:
                return path
            context.reading.compression = context.reading.compression or kind or "zip"
            path = context.scratch / f"layer-{layer}"
            with source, path.open("wb") as target:
                while piece := source.read(1 << 20):
                    context.limits.check_unpacked(target.tell() + len(piece))
                    target.write(piece)
    raise Problem(f"the file is packed more than {_MOST_LAYERS} times over; unpack it first")


def is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


@contextmanager
def damaged(kind: str, *also: type[BaseException]) -> Iterator[None]:
    """Turn a parser's errors into a `Problem` that blames the file. Disk errors pass through."""
    faults: tuple[type[BaseException], ...] = (*_FAULTS, *also)
    try:
        yield
    except faults as error:
        if isinstance(error, Problem) or getattr(error, "errno", None) not in (None, errno.EINVAL):
            raise
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise Problem(f"the {kind} file cannot be read: {cause}; export it again") from None


def _only_member(path: Path, context: ReadContext) -> Any:
    """Open a zip's one file, or return None if the zip is a workbook or a sparse `.npz`."""
    with zipfile.ZipFile(path) as archive:
        # zipfile never yields more than a member's declared size, so the sum is a true bound.
        context.limits.check_unpacked(sum(member.file_size for member in archive.infolist()))
        if {"xl/workbook.xml", "format.npy"} & set(archive.namelist()):
            return None
        names = [name for name in archive.namelist() if not _is_clutter(name)]
        if len(names) != 1:
            listed = ", ".join(quoted(name) for name in names[:6]) or "nothing"
            raise Problem(f"the zip file holds {listed}; send just the one file with the ratings")
        return archive.open(names[0])


def _is_clutter(name: str) -> bool:
    """Return whether a zip's member is a folder or macOS metadata."""
    return name.endswith("/") or PurePosixPath(name).name.startswith(("._", ".DS_Store"))
