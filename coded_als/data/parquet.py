"""Writes a Parquet file from a stream of frames, holding few of them at a time."""

import itertools
from collections.abc import Iterator
from typing import BinaryIO

import polars as pl
from polars.io.plugins import register_io_source

from coded_als.base.polars_calls import polars_writer

_GROUP_ROWS = 100_000


@polars_writer
def write_frames(frames: Iterator[pl.DataFrame], file: BinaryIO) -> None:
    """Write at least one frame, all with the same columns. The file need not be seekable."""
    first = next(frames)
    source = register_io_source(lambda *_: itertools.chain([first], frames), schema=first.schema)
    source.sink_parquet(file, row_group_size=_GROUP_ROWS)
