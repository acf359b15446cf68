"""The models as the master serves them: what each name stands for, and those that are loaded."""

from contextlib import nullcontext, suppress
from functools import partial

from coded_als.api import ModelInfo
from coded_als.base.errors import NotFound
from common.accounts import SLIGHT_BYTES, WAIT_SECONDS, Account
from common.serving.live import LiveModel
from common.serving.log import Edition, LogReader
from master_service.storage.models import Models
from master_service.storage.shelf import Datasets

_MOST_LOADED = 8  # each keeps a dozen files open
_ID_BYTES, _TITLE_BYTES = 200, 400  # in the indexes that serving builds, for each user or item


class ServedModels:
    """The master's `ModelStore`. The last few models that were used stay loaded.

    Their arrays are mapped, so only their indexes count against the master's memory.
    """

    def __init__(self, models: Models, datasets: Datasets, log: LogReader, memory: Account) -> None:
        self._models, self._datasets, self._log, self._memory = models, datasets, log, memory
        self._loaded: dict[Edition, LiveModel] = {}
        self._editions: dict[str, Edition] = {}  # by name or id, until anything is renamed
        models.listeners.append(self._forget)
        datasets.listeners.append(self._forget)

    def in_memory(self, name: str) -> LiveModel | None:
        if not (edition := self._editions.get(name)):
            return None
        self._memory.touch(edition)
        return self._loaded.get(edition)

    def load(self, name: str) -> LiveModel:
        while not (model := self.in_memory(name)):
            with self._models.records.database.lock:
                info, edition = self._models.get(name), self.edition(name)
            try:
                return self._loaded.get(edition) or self._load(info, edition)
            except NotFound:
                if self._models.id_of(name) == info.id:  # else the name has moved, and is followed
                    raise
        return model

    def edition(self, name: str) -> Edition:
        """Return what a request for this name or id is answered by."""
        with self._models.records.database.lock:
            if name not in self._editions:
                self._editions[name] = self._edition(self._models.get(name), name)
            return self._editions[name]

    def named(self) -> dict[str, Edition]:
        """Return the edition for each name, and for the id of each model that has one."""
        with self._models.records.database.lock:
            names = self._models.names
            return {name: self.edition(name) for name in (*names, *names.values())}

    def dataset_name(self, info: ModelInfo) -> str:
        """Return the name whose events reach a model that is asked for by its id."""
        present = self._datasets.names_of(info.dataset or "")
        return info.dataset_name or next(iter(present), info.trained_as or "")

    def _edition(self, info: ModelInfo, given: str) -> Edition:
        # A model gets the events of the name that it is asked by, even if trained under another.
        name = given if given in self._datasets.names else self.dataset_name(info)
        rule = info.duplicates
        with suppress(NotFound):  # an earlier release did not note it on the model
            rule = rule or self._datasets.get(info.dataset or name).reading.rule
        until = info.events_until.get(name, 0), info.cells_until
        return Edition(
            info.id, info.revision, info.created.timestamp(), name, *until, rule or "last"
        )

    def _forget(self) -> None:
        """Look up names afresh, and unload the models that are deleted or rewritten."""
        self._editions = {}
        for edition in list(self._loaded):
            stored = self._models.records.select("WHERE id = ?", edition.model)
            if not stored or stored[0].revision != edition.revision:
                self._memory.evict(edition)

    def _load(self, info: ModelInfo, edition: Edition) -> LiveModel:
        titles = info.items if info.columns else 0
        size = _ID_BYTES * (info.users + info.items) + _TITLE_BYTES * titles
        room = (
            nullcontext()
            if size <= SLIGHT_BYTES
            else self._memory.claimed(size, f"serving {info.id}", WAIT_SECONDS)
        )
        with room, self._models.files_lock:  # so that many requests for one model load it once
            model = self._loaded.get(edition)
            model = model or LiveModel(self._models.read(info.id), edition, self._log)
            self._loaded[edition] = model
            self._memory.cache(edition, size, partial(self._unload, edition))
        self._memory.trim(_MOST_LOADED)
        return model

    def _unload(self, edition: Edition) -> None:
        self._loaded.pop(edition, None)
