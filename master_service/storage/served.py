"""The models as the master serves them: what each name stands for, and those that are loaded."""

import json
import resource
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from functools import partial

from coded_als.api import ModelInfo
from coded_als.base.errors import NotFound
from common.accounts import SLIGHT_BYTES, WAIT_SECONDS, Account
from common.serving.live import LiveModel
from common.serving.log import LogReader, ServedVersion
from common.serving.splits import Exposures, Split, other_arm
from master_service.storage.experiments import Experiments
from master_service.storage.models import Models
from master_service.storage.shelf import Datasets

_MOST_NAMELESS = 8  # loaded models that were asked for by their ids
_FILES = 32  # that a loaded model may keep open
_ID_BYTES, _TITLE_BYTES = 200, 400  # in the indexes that serving builds, for each user or item


class ServedModels:
    """The master's `ModelStore`. The named models stay loaded, and the last few others.

    Their arrays are mapped, so only their indexes count against the master's memory.
    """

    def __init__(
        self,
        models: Models,
        datasets: Datasets,
        experiments: Experiments,
        log: LogReader,
        memory: Account,
    ) -> None:
        self._models, self._datasets, self._log, self._memory = models, datasets, log, memory
        self._loaded: dict[ServedVersion, LiveModel] = {}
        self._versions: dict[str, ServedVersion] = {}  # by name or id, until anything is renamed
        self._experiments, self.exposures = experiments, Exposures()
        self._named = self._served_ids()
        models.listeners.append(self._forget)
        datasets.listeners.append(self._forget)

    def in_memory(self, name: str) -> LiveModel | None:
        if not (version := self._versions.get(name)):
            return None
        self._memory.touch(version)
        return self._loaded.get(version)

    def split(self, name: str) -> Split | None:
        return running.split if (running := self._experiments.running.get(name)) else None

    def load(self, name: str) -> LiveModel:
        while not (model := self.in_memory(name)):
            with self._models.records.database.lock:
                version = self.version(name)
                info = self._models.get(version.model)
            try:
                return self._loaded.get(version) or self._load(info, version)
            except NotFound:
                if self.version(name).model == info.id:  # else the name has moved, and is followed
                    raise
        return model

    def version(self, name: str) -> ServedVersion:
        """Return what a request for this name or id is answered by."""
        with self._models.records.database.lock:
            if name not in self._versions:
                # An experiment's other model is served as if it had the name, with its events.
                own = name.removesuffix(other_arm(""))
                running = self._experiments.running.get(own) if own != name else None
                model = self._models.get(running.model if running else own)
                self._versions[name] = self._version(model, own)
            return self._versions[name]

    def named(self) -> dict[str, ServedVersion]:
        """Return the version for each name and experiment, and for the id of each named model."""
        with self._models.records.database.lock:
            names, arms = self._models.names, map(other_arm, self._experiments.running)
            return {name: self.version(name) for name in (*names, *names.values(), *arms)}

    def revisions(self, ids: Iterable[str]) -> dict[str, str]:
        """Return the revision of each of these models that is still stored."""
        statement = (
            "SELECT id, ifnull(json_extract(document, '$.revision'), '') FROM models "
            "WHERE id IN (SELECT value FROM json_each(?))"
        )
        return dict(self._models.records.database.query(statement, json.dumps(list(ids))))

    def catch_up(self) -> None:
        """Have the loaded models take in the cells that have been committed."""
        with self._models.files_lock:  # a model that is being loaded may just have missed them
            loaded = list(self._loaded.values())
        for model in loaded:
            model.catch_up()

    def dataset_name(self, dataset: str | None, own: str | None, trained_as: str | None) -> str:
        """Return the name whose changes reach a model, by its dataset and what its job noted."""
        return own or next(iter(self._datasets.names_of(dataset or "")), trained_as or "")

    def is_candidate(self, info: ModelInfo, name: str) -> bool:
        """Return whether a model got this name from a refresh of another."""
        names = self._datasets.names
        return name == info.trained_as != info.dataset_name and {name, info.dataset_name} <= {
            *names
        }

    def _version(self, info: ModelInfo, given: str) -> ServedVersion:
        name, rule = (
            self.dataset_name(info.dataset, info.dataset_name, info.trained_as),
            info.duplicates,
        )
        candidate = given if self.is_candidate(info, given) else ""
        # A model gets the events of the name that it is asked by, even if trained under another.
        name = given if given in self._datasets.names and not candidate else name
        with suppress(NotFound):  # an earlier release did not note it on the model
            rule = rule or self._datasets.get(info.dataset or name).reading.rule
        until = info.events_until.get(name, 0), info.cells_until
        return ServedVersion(
            info.id,
            info.revision,
            info.created.timestamp(),
            name,
            *until,
            rule or "last",
            candidate,
        )

    def _served_ids(self) -> set[str]:
        others = (self._models.id_of(each.model) for each in self._experiments.running.values())
        return {*self._models.names.values(), *others}

    def _forget(self) -> None:
        """Look up names afresh, and unload the models that are replaced, deleted or rewritten."""
        self._versions, named = {}, self._served_ids()
        replaced, self._named = self._named - named, named
        stored = self.revisions(version.model for version in list(self._loaded))
        for version in list(self._loaded):
            if version.model in replaced or stored.get(version.model) != version.revision:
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
        self._memory.trim(
            _MOST_NAMELESS, [v for v in list(self._loaded) if v.model not in self._named]
        )
        if (most_files := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) > 0:
            self._memory.trim(1 + most_files // 2 // _FILES, list(self._loaded))
        return model

    def _unload(self, version: ServedVersion) -> None:
        self._loaded.pop(version, None)
