"""Routes that upload, name, list, download and delete datasets."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from datetime import UTC, datetime
from functools import partial
from typing import Annotated, BinaryIO

from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import contextmanager_in_threadpool, run_in_threadpool

from coded_als.api import Dataset, DatasetChoice, DatasetPage, ItemOptions, UploadOptions
from coded_als.base.errors import Conflict, Problem
from coded_als.base.files import sync_folder
from coded_als.data.parquet import write_frames
from coded_als.schema.base import Name
from coded_als.schema.datasets import UploadQuery
from coded_als.schema.limits import ReadLimits
from common.bodies import BoundedRoute, room_for
from common.downloads import Download
from master_service.api.state import Force, Limit, Master, MasterState, Offset
from master_service.api.uploads import TAKES_FILE, received
from master_service.storage.backlog import Backlog
from master_service.storage.event_export import EventExport, longest_history
from master_service.storage.ingest import CATALOG_FILE, ingest, ingest_items

router = APIRouter(prefix="/v1/datasets", tags=["datasets"], route_class=BoundedRoute)

_ENTRIES_BYTES = 40 << 20  # for the data frames that a download is written from
_USER_BYTES, _EVENT_BYTES = 48, 300  # for each user and each event that a download holds at once
_JOINING_BYTES = 40  # for each old event, while a dataset is extended


@router.post("", status_code=201, openapi_extra=TAKES_FILE)
async def upload_dataset(
    request: Request, options: Annotated[UploadQuery, Query()], master: Master
) -> Dataset:
    """Store a file of ratings as a dataset.

    The body is the raw file, whatever its content type, or a form with the file as its one part.
    An upload that `extends` a name takes in that name's stored events too.
    """
    shelf = master.folder.datasets
    if options.events_only and options.extends not in shelf.names:
        raise Problem("events belong to a dataset's name; give one as extends, or send a file")
    if options.extends is not None:
        await run_in_threadpool(shelf.get, options.extends)  # before a long upload, not after it

    def store(dataset: Dataset) -> Dataset:
        with shelf.renaming():
            shelf.records.put(dataset)
            if options.name:
                shelf.move_name(options.name, dataset.id)
            return shelf.get(dataset.id)

    async with (
        received(request, master) as upload,
        _base(master, options) as base,
        contextmanager_in_threadpool(shelf.new_folder()) as folder,
    ):
        if options.events_only and upload.path.stat().st_size:
            raise Problem("events_only would pass over the file; leave out one of the two")
        options = options.model_copy(update={"file_name": options.file_name or upload.name})
        backlog = await run_in_threadpool(_backlog, master, base, options.extends)
        given = upload.path, folder, base, backlog, options, _limits(master)
        work = partial(ingest, *given, master.isolation.limit)
        dataset = await upload.read(work, _JOINING_BYTES * base.events if base else 0)
        dataset = await run_in_threadpool(store, dataset)
    return await run_in_threadpool(shelf.described, dataset)


@router.put("/{id}/items", openapi_extra=TAKES_FILE)
async def upload_items(
    id: str, request: Request, options: Annotated[ItemOptions, Query()], master: Master
) -> Dataset:
    """Give a dataset a table of its items' ids, titles and attributes, in place of any earlier one.

    Models that are trained afterwards carry it, and so do datasets that extend this one.
    """
    shelf = master.folder.datasets
    rated = await run_in_threadpool(shelf.get, id)
    folder = shelf.root / rated.id
    async with received(request, master) as upload, master.folder.awaited_turn():
        table = await upload.read(
            partial(ingest_items, upload.path, folder, rated.reading, options, _limits(master))
        )

        def store() -> Dataset:
            with shelf.renaming():
                if shelf.id_of(id) != rated.id:
                    raise Conflict(f"the name {id!r} has moved meanwhile; send the table again")
                table.uploaded = datetime.now(UTC)
                dataset = shelf.get(folder.name).model_copy(
                    update={"item_table": table, "cells_until": master.folder.log.ends()["cells"]}
                )
                upload.path.with_name(CATALOG_FILE).replace(folder / CATALOG_FILE)
                sync_folder(folder)
                shelf.records.put(dataset)
            return shelf.described(dataset)

        return await run_in_threadpool(store)


@router.get("")
def list_datasets(master: Master, limit: Limit = 100, offset: Offset = 0) -> DatasetPage:
    """List the datasets, newest first."""
    shelf = master.folder.datasets
    found = [shelf.described(dataset) for dataset in shelf.records.newest(limit, offset)]
    return DatasetPage(datasets=found, total=shelf.records.count())


@router.get("/{id}")
def get_dataset(id: str, master: Master) -> Dataset:
    """Return a dataset's size, and how its file was read."""
    return master.folder.datasets.described(master.folder.datasets.get(id))


@router.put("/{id}")
def name_dataset(id: Name, choice: DatasetChoice, master: Master) -> Dataset | None:
    """Move the name in the path to a dataset, and return that. Null frees the name."""
    shelf = master.folder.datasets
    moved = shelf.move_name(id, choice.dataset)
    return moved and shelf.described(moved)


@router.get("/{id}/entries", response_class=Response)
def download_entries(id: str, request: Request, master: Master) -> Download:
    """Download a dataset as it was read: Parquet, with the columns user, item, value and time."""
    ratings = master.folder.datasets.mapped(id)
    size = _ENTRIES_BYTES + 2 * (ratings.user_ids.nbytes + ratings.item_ids.nbytes)

    def write(file: BinaryIO) -> None:
        with room_for(request, size, "a download"):
            ratings.write_entries(file)

    return Download("entries.parquet", write)


@router.get("/{id}/events", response_class=Response)
def download_events(id: str, request: Request, master: Master) -> Download:
    """Download every row, by user and in order of time: Parquet, with any times and baskets.

    Under a name, the stored events that the dataset has not taken in are there too.
    """
    shelf = master.folder.datasets
    with master.folder.database.lock:  # so that the name cannot move in between
        dataset, ratings = shelf.get(id), shelf.mapped(id)
        backlog = _backlog(master, dataset, id)
    size = _ENTRIES_BYTES + 4 * ratings.user_ids.nbytes + 2 * ratings.item_ids.nbytes

    def write(file: BinaryIO) -> None:
        users, most = backlog.extent() if backlog else (0, 0)
        held = users + most + longest_history(ratings)
        with room_for(
            request, size + _USER_BYTES * dataset.users + _EVENT_BYTES * held, "a download"
        ):
            write_frames(EventExport(ratings, backlog).frames(), file)

    return Download("events.parquet", write)


@router.delete("/{id}", status_code=204)
async def delete_dataset(id: str, master: Master, force: Force = False) -> None:
    """Delete a dataset, and its shares on the workers. Models that were trained on it stay."""
    id = master.folder.datasets.id_of(id)

    def delete() -> None:
        with master.unless_needed(id):
            master.folder.datasets.delete(id, force=force)

    await run_in_threadpool(delete)
    await master.pool.free_dataset(id)


@asynccontextmanager
async def _base(master: MasterState, options: UploadOptions) -> AsyncIterator[Dataset | None]:
    """Yield the dataset that an upload extends, and keep it from being deleted."""

    def hold(name: str) -> Dataset:
        with master.queue.paused():
            base = master.folder.datasets.get(name)
            master.being_extended[base.id] += 1
        return base

    def release(base: Dataset) -> None:
        with master.queue.paused():
            master.being_extended.subtract([base.id])

    if options.extends is None:
        yield None
        return
    name_lock = (
        master.name_locks.setdefault(options.name, asyncio.Lock())
        if options.name
        else nullcontext()
    )
    async with name_lock, master.folder.awaited_turn():
        base = await run_in_threadpool(hold, options.extends)
        try:
            yield base
        finally:
            await run_in_threadpool(release, base)


def _backlog(master: MasterState, base: Dataset | None, given: str | None) -> Backlog | None:
    """Return the stored events that a dataset lacks, if it was given by a name and not an id."""
    if not base or not given or given == base.id:
        return None
    span = base.events_until.get(given, 0), master.folder.log.ends()["events"]
    return Backlog(master.folder.root / "master.db", given, *span)


def _limits(master: MasterState) -> ReadLimits:
    return ReadLimits(**master.settings.model_dump(include=set(ReadLimits.model_fields)))
