"""Writes files so that a crash never leaves half of one, and orders their names."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

# The comment of a zip file in which a client has only gathered files, to send them as one.
GATHERED = b"gathered by coded-als"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file that is either whole or absent, whenever the process or the machine stops."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = str(path)  # the caller has never heard of the draft
        raise
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def link_or_copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        target.hardlink_to(source)
    except OSError:  # not every file system has hard links
        with source.open("rb") as content, replacing(target) as copy:
            shutil.copyfileobj(content, copy)


def sync_folder(path: Path) -> None:
    """Flush a folder's entries to disk, so that a new or renamed file survives a power cut."""
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def is_hidden(path: Path) -> bool:
    """Return whether to skip a folder's file. Hudi's marker files are kept for the reader."""
    is_mark = path.name == "hoodie.properties" or path.name.startswith(".hoodie_partition_metadata")
    return not is_mark and any(part.startswith(".") for part in path.parts)


def natural_order(name: str) -> list[str | int]:
    """Return a key that sorts part-2 before part-10."""
    return [int(text) if n % 2 else text for n, text in enumerate(re.split(r"(\d{1,18})", name))]
