"""Keeps database records and the files that belong to them in step.

The files are written and synced before the record, and removed after it. So a crash can leave
files without a record, which the next start sweeps away, but never a record without its files.
"""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, TypeVar

from coded_als.api import Dataset, ModelInfo
from coded_als.internal.files import sync_folder
from master_service.storage.database import Table

_Record = TypeVar("_Record", Dataset, ModelInfo)
_OURS = re.compile(r"(dataset|model)_[0-9a-f]{12}")


class Shelf(Generic[_Record]):
    """A table of datasets or models, with a folder of files for each record."""

    def __init__(self, records: Table[_Record], root: Path) -> None:
        self.records: Table[_Record] = records
        self._root = root
        root.mkdir(exist_ok=True)
        known = records.ids()
        for folder in root.iterdir():
            if _OURS.fullmatch(folder.name) and folder.name not in known:
                shutil.rmtree(folder)

    @contextmanager
    def new_folder(self) -> Iterator[Path]:
        """Yield a new folder, named with a new record id. It is removed if the block fails."""
        folder = self._root / self.records.new_id()
        folder.mkdir()
        try:
            sync_folder(self._root)
            yield folder
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise

    def folder(self, record_id: str) -> Path:
        """Return a record's folder, or raise `NotFound`."""
        # Through the record, so that a caller's text never becomes a path.
        return self._root / self.records.get(record_id).id

    def delete(self, record_id: str) -> None:
        folder = self.folder(record_id)
        self.records.delete(record_id)
        shutil.rmtree(folder, ignore_errors=True)
