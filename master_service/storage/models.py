"""The master's store of trained models."""

import threading
from pathlib import Path

from coded_als import Model
from coded_als.api import ModelInfo
from coded_als.internal.npy import map_arrays
from coded_als.internal.serving.model_data import ModelData
from master_service.storage.database import Table
from master_service.storage.shelf import Shelf

_FORMAT_1_FILE = "model.npz"
_MOST_LOADED = 4  # bounds the memory that serving holds


class Models(Shelf[ModelInfo]):
    """The stored models, of which the last few loaded stay in memory.

    A model's folder has a file for each array. Its users' histories are links to its dataset's.
    """

    def __init__(self, records: Table[ModelInfo], root: Path) -> None:
        super().__init__(records, root)
        self._loaded: dict[str, Model] = {}
        self._lock = threading.Lock()  # so that many requests for one model load it once

    def read(self, model_id: str) -> ModelData:
        folder = self.folder(model_id)
        if (folder / _FORMAT_1_FILE).exists():
            return ModelData.load(folder / _FORMAT_1_FILE)
        return ModelData.from_arrays(map_arrays(folder))

    def in_memory(self, model_id: str) -> Model | None:
        """Return the model if it is loaded already, and else None. Never blocks."""
        return self._loaded.get(model_id)

    def load(self, model_id: str) -> Model:
        if model := self.in_memory(model_id):
            return model
        with self._lock:
            if model_id not in self._loaded:
                # Indexed here, since `in_memory` hands it to code on the event loop.
                self._loaded[model_id] = Model(self.read(model_id).indexed())
                if len(self._loaded) > _MOST_LOADED:
                    del self._loaded[next(iter(self._loaded))]
            return self._loaded[model_id]

    def delete(self, record_id: str) -> None:
        with self._lock:
            super().delete(record_id)
            self._loaded.pop(record_id, None)
