"""Reads ratings in the caller's own process, exactly as a master reads an upload."""

import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from coded_als._errors import ApiError, checked
from coded_als._uploads import as_file, counts_columns, options_for
from coded_als.api import Reading, ReadOptions
from coded_als.internal.errors import Problem
from coded_als.internal.ratings import Ratings
from coded_als.internal.reading.limits import ReadLimits
from coded_als.internal.reading.reader import read


def as_ratings(data: object, overrides: Mapping[str, Any]) -> Ratings:
    """Return the ratings in anything that `Client.upload` takes, or raise what it would raise."""
    return data if isinstance(data, Ratings) else read_here(data, overrides)[0]


def read_here(data: object, overrides: Mapping[str, Any]) -> tuple[Ratings, Reading, list[str]]:
    """Return the ratings, the record of how they were read, and the notes on that."""
    options = options_for(data, checked(ReadOptions, overrides))
    limits = checked(ReadLimits, ReadLimits.in_environment())
    with tempfile.TemporaryDirectory(prefix="coded-als-") as folder:
        path = Path(folder, "upload")  # a copy, since the reader writes its scratch files beside it
        with as_file(data, by_position=counts_columns(options)) as source, path.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        try:
            return read(path, options, limits)
        except Problem as problem:
            raise ApiError(problem.status, str(problem)) from None
