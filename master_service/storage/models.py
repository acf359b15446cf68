"""The master's store of trained models."""

import zipfile
from contextlib import suppress
from pathlib import Path

from coded_als.api import ModelInfo
from coded_als.base.npy import map_arrays, unpack_npz
from coded_als.recommenders.files import from_arrays, load_model
from coded_als.recommenders.recommender import Recommender
from master_service.storage.database import Table
from master_service.storage.shelf import Shelf

_FORMAT_1_FILE = "model.npz"
_MOST_ROLLBACKS = 100


class Models(Shelf[ModelInfo]):
    """The stored models. Each is a folder with a file for each array.

    A model's histories are links to its dataset's files.
    """

    def __init__(self, records: Table[ModelInfo], root: Path) -> None:
        super().__init__(records, root)
        self.migrate()

    def migrate(self) -> None:
        """Unpack the models of a data folder of format 1, so that they can be mapped."""
        for packed in list(self.root.glob(f"*/{_FORMAT_1_FILE}")):
            # With no room on the disk, or a damaged file, `read` tries the packed one.
            with self.files_lock, suppress(OSError, ValueError, zipfile.BadZipFile):
                unpack_npz(packed)
                packed.unlink()

    def read(self, name: str) -> Recommender:
        with self.files_lock:
            folder = self.folder(name)
            if (folder / _FORMAT_1_FILE).exists():
                return load_model(folder / _FORMAT_1_FILE)
            return from_arrays(map_arrays(folder))

    def move_name(self, name: str, to: str | None) -> ModelInfo | None:
        """Move a name, and note on its new model which models a rollback returns to."""
        with self.renaming():
            former = self.get(name) if name in self.names else None
            way_back = [former.id, *self.way_back(former, name)] if former else []
            if moved := super().move_name(name, to):
                start = way_back.index(moved.id) + 1 if moved.id in way_back else 0
                moved = self.get(moved.id)
                moved.before[name] = way_back[start:][:_MOST_ROLLBACKS]
                self.records.put(moved)
        return moved

    def way_back(self, model: ModelInfo, name: str) -> list[str]:
        """Return the models that had the name before this one, the latest first."""
        if name in model.before:
            return model.before[name]
        # Earlier releases did not note `before`.
        earlier = (each for each in self.records.all() if each.created < model.created)
        return [each.id for each in earlier if each.trained_as == name]

    def delete(self, name: str, *, force: bool = False) -> None:
        with self.files_lock:
            super().delete(name, force=force)
