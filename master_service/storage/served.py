"""The models as the master serves them: what each name stands for, and those that are loaded."""

from contextlib import nullcontext, suppress
from functools import partial

from coded_als.api import ModelInfo
from coded_als.base.errors import NotFound
from common.accounts import SLIGHT_BYTES, WAIT_SECONDS, Account
from common.serving.live import LiveModel
from common.serving.log import LogReader, ServedVersion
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
        self._loaded: dict[ServedVersion, LiveModel] = {}
        self._versions: dict[str, ServedVersion] = {}  # by name or id, until anything is renamed
        models.listeners.append(self._forget)
        datasets.listeners.append(self._forget)

    def in_memory(self, name: str) -> LiveModel | None:
        if not (version := self._versions.get(name)):
            return None
        self._memory.touch(version)
        return self._loaded.get(version)

    def load(self, name: str) -> LiveModel:
        while not (model := self.in_memory(name)):
            with self._models.records.database.lock:
                info, version = self._models.get(name), self.version(name)
            try:
                return self._loaded.get(version) or self._load(info, version)
            except NotFound:
                if self._models.id_of(name) == info.id:  # else the name has moved, and is followed
                    raise
        return model

    def version(self, name: str) -> ServedVersion:
        """Return what a request for this name or id is answered by."""
        with self._models.records.database.lock:
            if name not in self._versions:
                self._versions[name] = self._version(self._models.get(name), name)
            return self._versions[name]

    def named(self) -> dict[str, ServedVersion]:
        """Return the version for each name, and for the id of each model that has one."""
        with self._models.records.database.lock:
            names = self._models.names
            return {name: self.version(name) for name in (*names, *names.values())}

    def dataset_name(self, info: ModelInfo) -> str:
        """Return the name whose events reach a model that is asked for by its id."""
        present = self._datasets.names_of(info.dataset or "")
        return info.dataset_name or next(iter(present), info.trained_as or "")

    def _version(self, info: ModelInfo, given: str) -> ServedVersion:
        # A model gets the events of the name that it is asked by, even if trained under another.
        name = given if given in self._datasets.names else self.dataset_name(info)
        rule = info.duplicates
        with suppress(NotFound):  # an earlier release did not note it on the model
            rule = rule or self._datasets.get(info.dataset or name).reading.rule
        until = info.events_until.get(name, 0), info.cells_until
        return ServedVersion(
            info.id, info.revision, info.created.timestamp(), name, *until, rule or "last"
        )

    def _forget(self) -> None:
        """Look up names afresh, and unload the models that are deleted or rewritten."""
        self._versions = {}
        for version in list(self._loaded):
            stored = self._models.records.select("WHERE id = ?", version.model)
            if not stored or stored[0].revision != version.revision:
                self._memory.evict(version)

    def _load(self, info: ModelInfo, version: ServedVersion) -> LiveModel:
        titles = info.items if info.columns else 0
        size = _ID_BYTES * (info.users + info.items) + _TITLE_BYTES * titles
        room = (
            nullcontext()
            if size <= SLIGHT_BYTES
            else self._memory.claimed(size, f"serving {info.id}", WAIT_SECONDS)
        )
        with room, self._models.files_lock:  # so that many requests for one model load it once
            model = self._loaded.get(version)
            model = model or LiveModel(self._models.read(info.id), version, self._log)
            self._loaded[version] = model
            self._memory.cache(version, size, partial(self._unload, version))
        self._memory.trim(_MOST_LOADED)
        return model

    def _unload(self, version: ServedVersion) -> None:
        self._loaded.pop(version, None)
