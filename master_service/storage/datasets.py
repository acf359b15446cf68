"""Turns an uploaded file into a stored dataset."""

from pathlib import Path

from coded_als.api import Dataset, ReadOptions
from coded_als.internal.reading.limits import ReadLimits
from coded_als.internal.reading.reader import read
from master_service.storage.shelf import Shelf


def ingest(
    upload: Path, options: ReadOptions, limits: ReadLimits, shelf: Shelf[Dataset]
) -> Dataset:
    """Read an upload, save its ratings in its place, and return the dataset's new record.

    `upload` must lie in a folder from `shelf.new_folder`.
    """
    folder = upload.parent
    ratings, reading, notes = read(upload, options, limits)
    scratch = list(folder.iterdir())
    ratings.save(folder)
    for file in scratch:
        file.unlink()
    users, items = ratings.matrix.shape
    dataset = Dataset(
        id=folder.name,
        users=users,
        items=items,
        entries=ratings.entries,
        reading=reading,
        notes=notes,
    )
    shelf.records.put(dataset)
    return dataset
