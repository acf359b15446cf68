"""The master's store of trained models."""

import zipfile
from contextlib import suppress
from pathlib import Path

from coded_als.api import ModelInfo
from coded_als.base.errors import Conflict
from coded_als.base.npy import map_arrays, unpack_npz
from coded_als.recommenders.files import from_arrays, load_model
from coded_als.recommenders.recommender import Recommender
from master_service.storage.database import Table
from master_service.storage.shelf import Shelf

_FORMAT_1_FILE = "model.npz"
_MOST_ROLLBACKS = 100
_END_ORPHANED_EXPERIMENTS = """
WITH named AS (SELECT name FROM names WHERE kind = 'model')
DELETE FROM experiments
WHERE name NOT IN named OR (model NOT IN named AND model NOT IN (SELECT id FROM models))
"""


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
            self.records.database.query(_END_ORPHANED_EXPERIMENTS)
        return moved

    def of_name(self, name: str) -> list[ModelInfo]:
        """Return the models that have or had a name, or were trained for it, newest first."""
        clause = """
            WHERE id = ?1 OR ?2 IN (
                json_extract(document, '$.trained_as'), json_extract(document, '$.dataset_name')
            ) OR ?2 IN (SELECT key FROM json_each(document, '$.before')) ORDER BY number DESC
        """
        return self.records.select(clause, self.id_of(name), name)

    def way_back(self, model: ModelInfo, name: str) -> list[str]:
        """Return the models that had the name before this one, the latest first."""
        if name in model.before:
            return model.before[name]
        # Earlier releases did not note `before`.
        earlier = (each for each in self.records.all() if each.created < model.created)
        return [each.id for each in earlier if each.trained_as == name]

    def delete(self, name: str, *, force: bool = False) -> None:
        query = self.records.database.query
        with self.keeping_files(), self.files_lock, self.renaming():
            using = query("SELECT name FROM experiments WHERE model = ?", self.id_of(name))
            if using and not force:
                raise Conflict(
                    f"the experiment under {using[0][0]!r} uses this model; stop that first, or "
                    "delete with force"
                )
            super().delete(name, force=force)
            query(_END_ORPHANED_EXPERIMENTS)
