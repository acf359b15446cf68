"""Unpacks gzip, bzip2, xz, zip and tar files, and stops at the limit on unpacked bytes."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from coded_als.base.errors import Problem
from coded_als.base.files import GATHERED
from coded_als.reading.context import ReadContext, damaged

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
MOST_LAYERS = 3  # bounds the work on an archive that contains itself
_STREAMS: dict[str, tuple[bytes, Callable[[Path], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}


@dataclass(frozen=True)
class Member:
    """A file in an archive. `extract` writes it to a scratch file, and returns that one's path."""

    name: str
    size: int
    extract: Callable[[], Path]


def decompressed(path: Path, context: ReadContext) -> Path:
    """Return the path of the file without its layers of gzip, bzip2 and xz."""
    for _ in range(MOST_LAYERS + 1):
        start = _start(path)
        kind = next((k for k, (mark, _) in _STREAMS.items() if re.match(mark, start)), None)
        if not kind:
            return path
        context.reading.compression = context.reading.compression or kind
        path = _copied(partial(_STREAMS[kind][1], path), kind, context)
    raise too_deep()


@contextmanager
def members(path: Path, context: ReadContext) -> Iterator[list[Member] | None]:
    """Yield an archive's files, or None for any other file. Workbooks and `.npz` stay whole."""
    start, found = _start(path), None
    if not start.startswith(ZIP) and start[257:] != b"ustar":
        yield None
        return
    kind = "zip" if start.startswith(ZIP) else "tar"
    with damaged(kind):
        archive = zipfile.ZipFile(path) if kind == "zip" else tarfile.TarFile(path)
    with archive:
        with damaged(kind):
            files = _files(archive)
        # Neither library yields more than a member's declared size, so the sum is a true bound.
        context.limits.check_unpacked(sum(size for _, size, _ in files))
        if {"xl/workbook.xml", "format.npy"}.isdisjoint(name for name, _, _ in files):
            if getattr(archive, "comment", None) != GATHERED:
                context.reading.compression = context.reading.compression or kind
            found = [
                Member(name, size, partial(_copied, file, kind, context))
                for name, size, file in files
            ]
        yield found


def is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def too_deep() -> Problem:
    return Problem(f"the file is packed more than {MOST_LAYERS} times over; unpack it first")


def _files(archive: zipfile.ZipFile | tarfile.TarFile) -> list[tuple[str, int, Callable[[], Any]]]:
    """Return each plain file's name, its size, and a function that opens it."""
    if isinstance(archive, zipfile.ZipFile):
        infos = (info for info in archive.infolist() if not info.is_dir())
        return [(info.filename, info.file_size, partial(archive.open, info)) for info in infos]
    return [
        (info.name.encode(errors="replace").decode(), info.size, partial(archive.extractfile, info))
        for info in archive
        if info.isfile()
    ]


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(262)


def _copied(source: Callable[[], IO[bytes]], kind: str, context: ReadContext) -> Path:
    path = context.scratch_file()
    context.layer += 1
    with damaged(kind), source() as packed, path.open("wb") as target:
        while piece := packed.read(1 << 20):
            context.count_unpacked(len(piece))
            target.write(piece)
    return path
