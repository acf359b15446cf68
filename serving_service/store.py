"""The models of one serving process, kept as the replica's manifest says."""

import time
from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from coded_als.base.errors import NotFound, Unavailable
from coded_als.base.npy import map_arrays
from coded_als.recommenders.files import from_arrays
from common.logs import log
from common.serving.live import LiveModel, model_ages
from common.serving.log import LogReader
from common.serving.splits import Exposures, Split, other_arm
from serving_service.folder import Manifest, ReplicaFolder
from serving_service.outbox import LogAndOutbox, Outbox

_LOOK_SECONDS = 0.1


class ReplicaModels(Collector):
    """A replica's `ModelStore`. A new manifest takes effect once all its models are loaded."""

    def __init__(self, folder: ReplicaFolder) -> None:
        self.folder, self._models = folder, dict[str, LiveModel]()
        self.outbox, self.exposures = Outbox(folder.outbox), Exposures()
        self._log: LogReader | None = None
        self._last_cell, self._complaint = 0, ""
        self.manifest: Manifest | None = None

    def in_memory(self, name: str) -> LiveModel | None:
        return self._models.get(name)

    def split(self, name: str) -> Split | None:
        split = self.manifest.splits.get(name) if self.manifest else None
        return split if split and other_arm(name) in self._models else None

    def load(self, name: str) -> LiveModel:
        if model := self._models.get(name):
            return model
        if name.endswith(other_arm("")):  # the experiment has just ended
            return self.load(name.removesuffix(other_arm("")))
        self.check_ready()
        if self.manifest and name in self.manifest.missing:
            raise Unavailable(f"this replica has not fetched {name!r} yet; /healthz says why")
        names = ", ".join(map(repr, sorted(self._models)[:20])) or "none"
        raise NotFound(
            f"there is no model {name!r:.80} here; a replica serves the named models, now {names}"
        )

    def check_ready(self) -> None:
        if not self.manifest:
            raise Unavailable("this replica has no models from its master yet; its log says why")

    def watch(self) -> None:
        while True:
            time.sleep(_LOOK_SECONDS)
            self.look()

    def look(self) -> None:
        """Take up any change in the folder. A failure leaves the models that are served."""
        try:
            manifest = self.folder.manifest()
            if manifest and manifest != self.manifest:
                self._adopt(manifest)
            if self._log and (last := self._log.last_cell()) != self._last_cell:
                for model in self._models.values():
                    model.catch_up()
                self._last_cell = last
        except Exception as error:  # the follower may have replaced a model meanwhile
            if repr(error) != self._complaint:
                log.warning("cannot load the models in %s: %r", self.folder.root, error)
            self._complaint = repr(error)

    def collect(self) -> Iterator[Metric]:
        yield model_ages(self.manifest.versions if self.manifest else {})
        yield GaugeMetricFamily(
            "coded_als_replica_lag_seconds",
            "Time since the replica was last up to date with its master.",
            self.lag(),
        )
        yield GaugeMetricFamily(
            "coded_als_deferred_events", "Events that wait here for the master.", len(self.outbox)
        )

    def problem(self) -> str:
        return self.folder.problem()

    def lag(self) -> float:
        has_no_master = self.manifest and not self.manifest.log  # it serves a model file
        return 0 if has_no_master else self.folder.lag()

    def _adopt(self, manifest: Manifest) -> None:
        reader, loaded = self._log, {model.version: model for model in self._models.values()}
        if manifest.log and not (self.manifest and self.manifest.log == manifest.log):
            reader, loaded = LogAndOutbox(self.folder.logs / manifest.log, self.folder.outbox), {}
        for version in set(manifest.versions.values()) - loaded.keys():
            data = from_arrays(map_arrays(self.folder.folder_of(version)))
            loaded[version] = LiveModel(data, version, reader)
        self._models = {name: loaded[version] for name, version in manifest.versions.items()}
        self._log, self._last_cell, self.manifest = reader, 0, manifest
