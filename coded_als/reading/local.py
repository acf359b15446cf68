"""Reads data in the caller's own process, exactly as a master reads an upload."""

import logging
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coded_als.api import ItemOptions, ItemTable, Reading, ReadOptions
from coded_als.base.arrays import Array
from coded_als.base.errors import ApiError, OwnFault, Problem
from coded_als.base.polars_calls import with_polars
from coded_als.catalog.table import Catalog
from coded_als.data.ratings import Ratings
from coded_als.reading.context import ReadContext
from coded_als.reading.formats.opening import Source
from coded_als.reading.items import read_items
from coded_als.reading.items.matching import KnownItems
from coded_als.reading.reader import read
from coded_als.remote import located
from coded_als.schema.base import checked
from coded_als.schema.limits import ReadLimits
from coded_als.sources import as_file, counts_columns, options_for
from coded_als.sources.objects import in_memory


def as_ratings(data: object, overrides: Mapping[str, Any]) -> Ratings:
    """Return the ratings in anything that `Client.upload` takes, or raise what it would raise."""
    return data if isinstance(data, Ratings) else read_here(data, overrides)[0]


def read_here(data: object, overrides: Mapping[str, Any]) -> tuple[Ratings, Reading, list[str]]:
    """Return the ratings, the record of how they were read, and the notes on that."""
    data, overrides = located(data, overrides)
    options = options_for(data, checked(ReadOptions, overrides))
    with _source(data, by_position=counts_columns(options)) as (source, scratch):
        return with_polars(read, source, ReadContext(options, _limits(), scratch))


def read_items_here(
    data: object, overrides: Mapping[str, Any], item_ids: Array, reading: Reading
) -> tuple[tuple[Array, Catalog], ItemTable]:
    """Return the ids and the rows of a table for these items, and a description of it."""
    data, overrides = located(data, overrides)
    options = checked(ItemOptions, overrides)
    with _source(data) as (source, scratch):
        ids, catalog, table = with_polars(
            read_items, source, scratch, options, _limits(), KnownItems(item_ids, reading.item)
        )
    return (ids, catalog), table


@contextmanager
def _source(data: object, *, by_position: bool = False) -> Iterator[tuple[Source, Path]]:
    """Yield the data as the reader takes it, and a scratch folder. A refusal becomes ApiError."""
    source: Any = in_memory(data, by_position=by_position)
    with tempfile.TemporaryDirectory(prefix="coded-als-") as folder:
        if isinstance(source, str | PathLike) and Path(source).is_file():
            source = Path(source)
        elif hasattr(source, "tocoo"):
            source = source.copy()  # the reader sorts it in place, and a model keeps it
        elif not isinstance(source, pl.DataFrame | np.ndarray):
            with as_file(source) as file, Path(folder, "upload").open("wb") as copy:
                shutil.copyfileobj(file, copy)
            source = Path(copy.name)
        try:
            yield source, Path(folder)
        except Problem as problem:
            raise ApiError(problem.status, str(problem)) from None
        except OwnFault as fault:
            logging.getLogger("coded_als").error("%s", fault.trace)
            raise ApiError(500, str(fault)) from None


def _limits() -> ReadLimits:
    return checked(ReadLimits, ReadLimits.in_environment())
