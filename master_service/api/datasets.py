"""Routes that upload, list, download and delete datasets."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import contextmanager_in_threadpool, run_in_threadpool

from coded_als.api import Dataset, DatasetPage, ReadOptions
from coded_als.internal.ratings import Ratings
from master_service.api.downloads import Download
from master_service.api.state import Limit, Master, Offset
from master_service.api.uploads import receive_file
from master_service.storage.datasets import ingest

router = APIRouter(prefix="/v1/datasets", tags=["datasets"])


_FILE = {"type": "string", "format": "binary"}
_BODY = {
    "application/octet-stream": {"schema": _FILE},
    "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _FILE}}},
}


@router.post(
    "",
    status_code=201,
    openapi_extra={"requestBody": {"content": _BODY}},
)
async def upload_dataset(
    request: Request, options: Annotated[ReadOptions, Query()], master: Master
) -> Dataset:
    """Store a file of ratings as a dataset.

    The body is the raw file, whatever its content type, or a form with the file as its one part.
    """
    settings, shelf = master.settings, master.folder.datasets
    async with contextmanager_in_threadpool(shelf.new_folder()) as folder:
        await receive_file(request, folder / "upload", settings.max_upload_bytes)
        async with master.reader:
            return await asyncio.to_thread(ingest, folder / "upload", options, settings, shelf)


@router.get("")
def list_datasets(master: Master, limit: Limit = 100, offset: Offset = 0) -> DatasetPage:
    """List the datasets, newest first."""
    records = master.folder.datasets.records
    return DatasetPage(datasets=records.newest(limit, offset), total=records.count())


@router.get("/{id}")
def get_dataset(id: str, master: Master) -> Dataset:
    """Return a dataset's size, and how its file was read."""
    return master.folder.datasets.records.get(id)


@router.get("/{id}/entries", response_class=Response)
def download_entries(id: str, master: Master) -> Download:
    """Download a dataset as it was read: Parquet, with the columns user, item and value."""
    ratings = Ratings.load(master.folder.datasets.folder(id))
    return Download("entries.parquet", ratings.write_entries)


@router.delete("/{id}", status_code=204)
async def delete_dataset(id: str, master: Master) -> None:
    """Delete a dataset, and its shares on the workers. Models that were trained on it stay."""

    def delete() -> None:
        with master.queue.unless_needed(id):
            master.folder.datasets.delete(id)

    await run_in_threadpool(delete)
    await master.pool.free_dataset(id)
