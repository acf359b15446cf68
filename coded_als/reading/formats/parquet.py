"""Opens Parquet files. Only the columns that are used are ever decoded whole."""

import base64
import json
import mmap
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from coded_als.base.errors import Problem
from coded_als.reading.context import ReadContext, damaged
from coded_als.reading.formats.frames import grid_of_frames
from coded_als.reading.tables.grid import Grid

_ARROW_TYPES = "ARROW:schema"


def open_parquet(path: Path, context: ReadContext) -> Grid:
    context.reading.format = "Parquet"
    with damaged("Parquet"):
        metadata = pl.read_parquet_metadata(path)
        scan, names = _scan(path, metadata, context)
        count = scan.select(pl.len()).collect().item()
        context.limits.check_columns(len(names))
        context.limits.check_unpacked(8 * count * len(names))
        # pandas puts its index last.
        index = json.loads(metadata.get("pandas", "{}")).get("index_columns", [])
        ranges = _ranges(index, names, count)
        index = [name for name in index if name in names]
        names = index + [name for name in names if name not in index]
        options = context.options
        overrides = options.user, options.item, options.value, options.time, options.basket
        # A range is no column of the file, so it must not shift the positions that were given.
        is_counted = any((override or "").isdecimal() for override in overrides)
        names = [*names, *ranges] if is_counted else [*ranges, *names]

    def source(wanted: Sequence[str], start: int, count: int) -> pl.DataFrame:
        stored = [name for name in wanted if name not in ranges]
        with damaged("Parquet"):
            frame = scan.select(pl.selectors.by_name(stored)).slice(start, count).collect()
            made = {
                n: pl.Series(n, ranges[n][start : start + count]) for n in wanted if n in ranges
            }
            return pl.DataFrame([made[name] if name in made else frame[name] for name in wanted])

    return grid_of_frames(source, names, count)


def _ranges(index: list[Any], names: list[str], count: int) -> dict[str, range]:
    """Return an index of consecutive numbers, which pandas keeps in the metadata alone.

    Its default, an unnamed 0, 1, …, says nothing.
    """
    for level in (each for each in index if isinstance(each, dict)):
        numbers, name = range(level["start"], level["stop"], level["step"]), level["name"]
        if len(numbers) == count and name not in names and (name or numbers != range(count)):
            return {str(name or "__index_level_0__"): numbers}
    return {}


def _scan(
    path: Path, metadata: dict[str, str], context: ReadContext
) -> tuple[pl.LazyFrame, list[str]]:
    """Return the file's scan and its columns' names.

    Polars gives up on a whole file over one column's Arrow type, such as a time with the zone
    +05:30. Parquet's own types are enough, so Polars then reads a copy without the Arrow types.
    """

    def scanned(file: Path) -> tuple[pl.LazyFrame, list[str]]:
        with damaged("Parquet"):
            scan = pl.scan_parquet(file, glob=False, hive_partitioning=False)
            return scan, scan.collect_schema().names()

    if not re.search(rb"[-+]\d\d:\d\d", base64.b64decode(metadata.get(_ARROW_TYPES, ""))):
        try:
            return scanned(path)
        except Problem:
            if _ARROW_TYPES not in metadata:
                raise
    copy = shutil.copyfile(path, context.scratch_file())
    with copy.open("r+b") as file, mmap.mmap(file.fileno(), 0) as content:
        content[content.rfind(_ARROW_TYPES.encode())] = ord("_")
    return scanned(copy)
