"""Turns what a program holds into a file that the master reads."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import numpy as np


@contextmanager
def as_file(data: object) -> Iterator[BinaryIO]:
    if isinstance(data, str | PathLike):
        with Path(data).open("rb") as file:
            yield file
        return
    with tempfile.TemporaryFile() as file:
        np.save(file, np.asarray(data), allow_pickle=False)
        file.seek(0)
        yield file
