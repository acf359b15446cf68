"""Stored models, of which the last few used stay in memory."""

import functools
from pathlib import Path

from coded_als import Model
from coded_als.api import ModelInfo
from master_service.storage.database import Table
from master_service.storage.shelf import Shelf

MODEL_FILE = "model.npz"
_MOST_LOADED = 4


class Models(Shelf[ModelInfo]):
    def __init__(self, records: Table[ModelInfo], root: Path) -> None:
        super().__init__(records, root)
        self._loaded = functools.lru_cache(_MOST_LOADED)(Model.load)

    def path(self, model_id: str) -> Path:
        return self.folder(model_id) / MODEL_FILE

    def load(self, model_id: str) -> Model:
        return self._loaded(self.path(model_id))

    def delete(self, record_id: str) -> None:
        super().delete(record_id)
        self._loaded.cache_clear()
