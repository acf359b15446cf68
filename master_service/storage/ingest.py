"""Turns uploaded files into a dataset's files, in the reader process of `isolation`.

The store of finished datasets is `shelf.Datasets`.
"""

import hashlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from coded_als.api import Dataset, ItemOptions, ItemTable, Reading, ReadOptions
from coded_als.base.arrays import Array
from coded_als.base.files import link_or_copy, replacing
from coded_als.base.notes import Note
from coded_als.base.npy import write_npz
from coded_als.base.texts import common_rows, packed, unpacked
from coded_als.catalog.table import Catalog
from coded_als.data.ratings import Ratings
from coded_als.guard.additions import NewRows, known_additions
from coded_als.reading import (
    KnownItems,
    ReadContext,
    extended,
    join,
    read,
    read_alike,
    read_events,
    read_items,
)
from coded_als.schema.datasets import Addition, Finding, UploadQuery
from coded_als.schema.limits import ReadLimits
from master_service.storage.backlog import Backlog

CATALOG_FILE = "catalog.npz"
_MOST_ADDITIONS = 30  # that a dataset remembers


def ingest(
    upload: Path,
    folder: Path,
    base: Dataset | None,
    backlog: Backlog | None,
    options: UploadQuery,
    limits: ReadLimits,
    memory: float,
) -> Dataset:
    """Write a new dataset's folder, and return its record.

    It has any base's events, then the upload's, and then any backlog's.
    """
    for left_over in folder.iterdir():  # of an attempt that ran out of memory
        left_over.unlink()
    overrides = ReadOptions(**options.model_dump(include=set(ReadOptions.model_fields)))
    context = partial(ReadContext, limits=limits, scratch=upload.parent, memory=memory)
    digest = None if options.events_only else _digest_of(upload)
    if not base:
        ratings, reading, notes = read(upload, context(overrides))
        return _saved(
            ratings,
            folder,
            options,
            reading=reading,
            notes=notes,
            additions=[Addition(digest=digest)],
        )

    old = ratings = Ratings.load(folder.with_name(base.id))
    new, notes = None, ["No file was read"]
    reading = base.reading.model_copy(update={"merged": 0, "skipped": {}})
    if not options.events_only:
        alike = context(overrides, earlier=base.reading)
        new, reading, notes = read_alike(old, upload, alike)
        ratings = extended(old, new, reading, notes, alike.fresh())
    rule = ReadOptions.model_validate({"duplicates": reading.rule})
    has_times, filed = ratings.times is not None, new
    if backlog and (live := read_events(backlog.batches(), context(rule), with_times=has_times)):
        before, ratings = ratings, join(ratings, live, context(rule))
        added = ratings.entries - before.entries
        notes[0] += f". Stored events: {live.event_count:,}, which add {added:,} entries"
        new = join(new, live, context(rule)) if new else live
    additions, findings, skipped = known_additions(base, old), list[Finding](), dict[str, str]()
    if new:
        rows = NewRows(old, new, reading, filed)
        own = rows.summary(digest)
        findings, skipped = rows.judged(own, additions)
        additions = [*additions, own][-_MOST_ADDITIONS:]
    return _saved(
        ratings,
        folder,
        options,
        reading=reading,
        notes=notes + [Note("warning: ", finding.detail) for finding in findings],
        additions=additions,
        findings=findings,
        skipped_checks=skipped,
        extends=base.id,
        extends_name=options.extends if options.extends != base.id else None,
        item_table=_carry_table(base, folder, ratings),
        events_until=base.events_until | ({backlog.name: backlog.until} if backlog else {}),
        cells_until=base.cells_until,
    )


def _saved(ratings: Ratings, folder: Path, options: UploadQuery, **fields: Any) -> Dataset:
    ratings.save(folder)
    return Dataset(
        id=folder.name,
        users=len(ratings.user_ids),
        items=len(ratings.item_ids),
        entries=ratings.entries,
        events=ratings.event_count,
        file_name=options.file_name,
        has_times=ratings.times is not None,
        **fields,
    )


def _digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_64).hexdigest()


def _carry_table(base: Dataset, folder: Path, ratings: Ratings) -> ItemTable | None:
    """Give an extension its base's item table, and return what that matches now."""
    old = folder.with_name(base.id)
    if not base.item_table or not (stored := stored_catalog(old)):
        return None
    link_or_copy(old / CATALOG_FILE, folder / CATALOG_FILE)
    matched = len(common_rows(stored[0], ratings.item_ids)[0])
    return base.item_table.model_copy(update={"matched": matched, "notes": []})


def ingest_items(
    upload: Path, folder: Path, reading: Reading, options: ItemOptions, limits: ReadLimits
) -> ItemTable:
    """Read a table of the items of the dataset in `folder`, into a catalog beside the upload."""
    rated = KnownItems(Ratings.load(folder).item_ids, reading.item)
    ids, catalog, table = read_items(upload, upload.parent, options, limits, rated)
    with replacing(upload.with_name(CATALOG_FILE)) as file:
        write_npz(file, packed({"ids": ids}) | catalog.as_arrays())
    return table


def stored_catalog(folder: Path) -> tuple[Array, Catalog] | None:
    """Return the ids and the rows of a dataset's item table, if it has one."""
    if not (folder / CATALOG_FILE).exists():
        return None
    with np.load(folder / CATALOG_FILE, allow_pickle=False) as file:
        arrays = unpacked(file)
        catalog = Catalog.among(arrays)
        return (arrays["ids"], catalog) if catalog else None
