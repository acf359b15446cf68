import asyncio
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Request

from coded_als.api import Dataset, DatasetPage, ReadOptions
from master_service.api.state import Limit, Master, Offset
from master_service.datasets.reader import read

router = APIRouter(prefix="/v1/datasets", tags=["datasets"])


@router.post("", status_code=201)
async def upload_dataset(
    request: Request, options: Annotated[ReadOptions, Query()], master: Master
) -> Dataset:
    """Store the file in the request's body."""
    shelf = master.folder.datasets

    def store(upload: Path) -> Dataset:
        ratings, notes = read(upload, options)
        ratings.save(upload.parent)
        upload.unlink()
        users, items = ratings.matrix.shape
        dataset = Dataset(
            id=upload.parent.name, users=users, items=items, entries=ratings.entries, notes=notes
        )
        shelf.records.put(dataset)
        return dataset

    with shelf.new_folder() as folder:
        with (folder / "upload").open("wb") as file:
            async for chunk in request.stream():
                file.write(chunk)
        return await asyncio.to_thread(store, folder / "upload")


@router.get("")
def list_datasets(master: Master, limit: Limit = 100, offset: Offset = 0) -> DatasetPage:
    """Newest first."""
    records = master.folder.datasets.records
    return DatasetPage(datasets=records.newest(limit, offset), total=records.count())


@router.get("/{id}")
def get_dataset(id: str, master: Master) -> Dataset:
    return master.folder.datasets.records.get(id)


@router.delete("/{id}", status_code=204)
def delete_dataset(id: str, master: Master) -> None:
    """Models that were trained on it stay."""
    with master.queue.unless_needed(id):
        master.folder.datasets.delete(id)
