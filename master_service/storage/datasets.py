"""Turns uploaded files into a dataset's files. This runs in a process without the database."""

import shutil
from pathlib import Path

import numpy as np

from coded_als.api import Dataset, ItemOptions, ItemTable, Reading, ReadOptions, UploadOptions
from coded_als.base.arrays import Array
from coded_als.base.files import replacing
from coded_als.base.npy import write_npz
from coded_als.base.texts import common_rows, packed, unpacked
from coded_als.data.ratings import Ratings
from coded_als.reading.context import ReadContext
from coded_als.reading.extension import read_onto
from coded_als.reading.items import read_items
from coded_als.reading.items.matching import Rated
from coded_als.reading.limits import ReadLimits
from coded_als.reading.reader import read
from coded_als.serving.catalog import Catalog

CATALOG_FILE = "catalog.npz"


def ingest(
    upload: Path,
    folder: Path,
    base: Dataset | None,
    options: UploadOptions,
    limits: ReadLimits,
    memory: float,
) -> Dataset:
    """Read an upload into a new dataset's folder, after any base's entries. Return its record."""
    for left_over in folder.iterdir():  # of an attempt that ran out of memory
        left_over.unlink()
    overrides = ReadOptions(**options.model_dump(include=set(ReadOptions.model_fields)))
    table = None
    if base:
        old = folder.with_name(base.id)
        ratings, reading, notes = read_onto(
            Ratings.load(old), base.reading, upload, overrides, limits, memory
        )
        if base.item_table and (stored := _stored_catalog(old)):
            with (
                (old / CATALOG_FILE).open("rb") as source,
                replacing(folder / CATALOG_FILE) as copy,
            ):
                shutil.copyfileobj(source, copy)
            matched = len(common_rows(stored[0], ratings.item_ids)[0])
            table = base.item_table.model_copy(update={"matched": matched, "notes": []})
    else:
        ratings, reading, notes = read(
            upload, ReadContext(overrides, limits, upload.parent, memory)
        )
    ratings.save(folder)
    return Dataset(
        id=folder.name,
        users=len(ratings.user_ids),
        items=len(ratings.item_ids),
        entries=ratings.entries,
        reading=reading,
        notes=notes,
        file_name=options.file_name,
        extends=base.id if base else None,
        extends_name=options.extends if base and options.extends != base.id else None,
        has_times=ratings.times is not None,
        item_table=table,
    )


def ingest_items(
    upload: Path, folder: Path, reading: Reading, options: ItemOptions, limits: ReadLimits
) -> ItemTable:
    """Read a table of the items of the dataset in `folder`, into a catalog beside the upload."""
    rated = Rated(Ratings.load(folder).item_ids, reading.item)
    ids, catalog, table = read_items(upload, upload.parent, options, limits, rated)
    with replacing(upload.with_name(CATALOG_FILE)) as file:
        write_npz(file, packed({"ids": ids}) | catalog.as_arrays())
    return table


def catalog_for(folder: Path, item_ids: Array) -> Catalog | None:
    """Return the rows of these items in a dataset's item table, if it has one."""
    stored = _stored_catalog(folder)
    return stored[1].for_items(stored[0], item_ids) if stored else None


def _stored_catalog(folder: Path) -> tuple[Array, Catalog] | None:
    if not (folder / CATALOG_FILE).exists():
        return None
    with np.load(folder / CATALOG_FILE, allow_pickle=False) as file:
        arrays = unpacked(file)
        catalog = Catalog.among(arrays)
        return (arrays["ids"], catalog) if catalog else None
