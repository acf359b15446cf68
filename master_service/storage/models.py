"""The master's store of trained models."""

import threading
import zipfile
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

from coded_als import Model
from coded_als.api import ModelInfo
from coded_als.base.errors import NotFound
from coded_als.base.npy import map_arrays, unpack_npz
from coded_als.serving.model_data import ModelData
from master_service.accounts import SLIGHT_BYTES, WAIT_SECONDS, Account
from master_service.storage.database import Table
from master_service.storage.shelf import Shelf

_FORMAT_1_FILE = "model.npz"
_MOST_LOADED = 8  # each keeps a dozen files open
_ID_BYTES, _TITLE_BYTES = 200, 400  # in the indexes that serving builds, for each user or item


class Models(Shelf[ModelInfo]):
    """The stored models, of which the last few used stay loaded.

    A model's folder has a file for each array. They are mapped, so that only the indexes of a
    loaded model count against the master's memory. Its histories are links to its dataset's files.
    """

    def __init__(self, records: Table[ModelInfo], root: Path, memory: Account) -> None:
        super().__init__(records, root)
        self._memory, self._loaded = memory, dict[str, Model]()
        self._lock = threading.RLock()  # so that many requests for one model load it once
        self.migrate()

    def migrate(self) -> None:
        """Unpack the models of a data folder of format 1, so that they can be mapped."""
        for packed in list(self.root.glob(f"*/{_FORMAT_1_FILE}")):
            # With no room on the disk, or a damaged file, `read` tries the packed one.
            with self._lock, suppress(OSError, ValueError, zipfile.BadZipFile):
                unpack_npz(packed)
                packed.unlink()

    def read(self, name: str) -> ModelData:
        with self._lock:  # a deletion needs it too
            folder = self.folder(name)
            if (folder / _FORMAT_1_FILE).exists():
                return ModelData.load(folder / _FORMAT_1_FILE)
            return ModelData.from_arrays(map_arrays(folder))

    def in_memory(self, name: str) -> Model | None:
        """Return the model if it is loaded already, and else None. Never waits for the disk."""
        model_id = self.id_of(name)
        self._memory.touch(model_id)
        return self._loaded.get(model_id)

    def load(self, name: str) -> Model:
        while not (model := self.in_memory(name)):
            info = self.get(name)
            try:
                return self._load(info)
            except NotFound:
                if self.id_of(name) == info.id:  # else the name has moved on, and is followed
                    raise
        return model

    def delete(self, name: str, *, force: bool = False) -> None:
        with self._lock:
            model_id = self.get(name).id
            super().delete(model_id, force=force)
            self._memory.evict(model_id)

    def _load(self, info: ModelInfo) -> Model:
        size = _ID_BYTES * (info.users + info.items) + (
            _TITLE_BYTES * info.items if info.columns else 0
        )
        is_slight = size <= SLIGHT_BYTES
        room = (
            nullcontext()
            if is_slight
            else self._memory.claimed(size, f"serving {info.id}", WAIT_SECONDS)
        )
        with room, self._lock:
            # Indexed here, since `in_memory` hands it to code on the event loop.
            model = self._loaded.get(info.id) or Model(self.read(info.id).indexed())
            self._loaded[info.id] = model
            self._memory.cache(info.id, size, partial(self._unload, info.id))
        self._memory.trim(_MOST_LOADED)
        return model

    def _unload(self, model_id: str) -> None:
        self._loaded.pop(model_id, None)
