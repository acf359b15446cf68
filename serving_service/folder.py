"""A replica's folder. The follower writes it, and the serving processes read it.

Models and the log are written first, and the manifest that names them last. So whenever the replica
is stopped, the manifest describes something whole, and whatever it does not name can be deleted.
"""

import fcntl
import shutil
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from pydantic import BaseModel, Field, ValidationError

from coded_als.base.errors import DiskFull, Problem, describe_bytes
from coded_als.base.files import replacing
from common.serving.admission import EventRules
from common.serving.log import ServedVersion, Versions
from common.serving.splits import Split

_RESERVE_BYTES = 4 << 20
SHARED = "PROMETHEUS_MULTIPROC_DIR"  # names the folder that a replica's processes share in memory


class Manifest(BaseModel, validate_by_name=True, serialize_by_alias=True):
    """What a replica serves."""

    log: str | None = None  # the name of its copy of the log
    versions: Versions = Field(default_factory=dict)
    is_orphaned: bool = False  # the master lacks these models, as before a restore
    missing: list[str] = Field(default_factory=list)  # names for which it has no model yet
    rules: dict[str, EventRules] = Field(default_factory=dict)  # for events, by a dataset's name
    splits: dict[str, Split] = Field(default_factory=dict)  # by the name with the experiment


class ReplicaFolder:
    """The paths in the folder. All but the deferred events in `outbox` can be fetched again."""

    def __init__(self, root: Path, shared: Path) -> None:
        self.root, self.shared = root.absolute(), shared
        self.models, self.logs = self.root / "served", self.root / "logs"
        self.outbox = self.root / "outbox.db"
        self._manifest, self._synced = self.root / "manifest.json", self.root / "synced"

    def claim(self) -> None:
        """Make the folder this replica's, until its first process ends."""
        try:
            if (self.root / "master.db").exists():
                raise Problem(f"{self.root} is a master's folder; give the replica its own")
            self.root.mkdir(parents=True, exist_ok=True)
            self._lock = (self.root / "lock").open("ab")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for folder in (self.models, self.logs):
                folder.mkdir(exist_ok=True)
            for draft in self.models.glob("*.part"):
                shutil.rmtree(draft)
        except BlockingIOError:
            raise Problem(f"another replica is using {self.root}; give each its own") from None
        except OSError as error:
            raise Problem(f"cannot use the data folder {self.root}: {error}") from None

    def folder_of(self, version: ServedVersion) -> Path:
        return self.models / f"model-{quote(version.model, safe='')[:80]}-{version.revision}"

    def manifest(self) -> Manifest | None:
        """Return what to serve, or None if the replica has never heard from a master."""
        with suppress(FileNotFoundError, ValidationError):
            return Manifest.model_validate_json(self._manifest.read_bytes())
        return None

    def publish(self, manifest: Manifest) -> None:
        with replacing(self._manifest) as file:
            file.write(manifest.model_dump_json().encode())

    def sweep(self, versions: Collection[ServedVersion], logs: Collection[str | None]) -> None:
        """Delete all models and logs but these. A process that has one open can go on using it."""
        kept = {self.folder_of(version) for version in versions}
        for folder in set(self.models.glob("model-*")) - kept:
            if folder.suffix != ".part":  # a download cleans up after itself
                shutil.rmtree(folder)
        for file in self.logs.glob("log-*.db*"):
            if file.name.partition(".db")[0] + ".db" not in logs:
                file.unlink(missing_ok=True)

    @property
    def free(self) -> int:
        return shutil.disk_usage(self.root).free

    def check_room(self, size: float) -> None:
        """Raise unless so many bytes fit, and the log could still grow and be rewritten."""
        logs = sum(file.stat().st_size for file in self.logs.glob("log-*.db"))
        if self.free < (needed := size + 2.2 * logs + _RESERVE_BYTES):
            raise DiskFull(f"the replica's disk is full; it needs {describe_bytes(needed)} free")

    def report(self, problem: str) -> None:
        """Tell the serving processes why the replica is behind, or with "" that it is not."""
        with suppress(OSError), replacing(self.shared / "problem") as file:
            file.write(problem.encode())

    def problem(self) -> str:
        with suppress(FileNotFoundError):
            return (self.shared / "problem").read_text()
        return ""

    def mark_synced(self) -> None:
        self._synced.touch()

    def lag(self) -> float:
        """Return the seconds since the replica was last up to date, or else since it was set up."""
        since = self._synced if self._synced.exists() else self.root / "lock"
        return max(0.0, time.time() - since.stat().st_mtime)
