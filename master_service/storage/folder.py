"""Opens the folder in which a master keeps everything that outlasts it."""

import asyncio
import fcntl
import itertools
import os
import shlex
import shutil
import sqlite3
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

from coded_als.api import Dataset, Job, ModelInfo
from coded_als.base.errors import Problem
from coded_als.base.scratch import Scratch, entries_in_memory
from common.accounts import Account
from common.serving.log import Reader, set_up
from master_service.storage.database import Database, Table
from master_service.storage.disk import Disk
from master_service.storage.experiments import Experiments
from master_service.storage.log import Log
from master_service.storage.models import Models
from master_service.storage.served import ServedModels
from master_service.storage.shelf import Datasets

_ALL_TURNS = 10**6  # a reader claims 1 of these, and a writer all


class DataFolder:
    """A master's database, datasets, models and checkpoints, locked against other masters."""

    def __init__(self, root: Path, memory: Account) -> None:
        self.root = root.absolute()
        self.checkpoints = self.root / "checkpoints"
        self._turns = Account(_ALL_TURNS)
        try:
            root.mkdir(parents=True, exist_ok=True)
            # Held until the process ends, however it does.
            self._lock = (root / "lock").open("ab")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.scratch = self.root / ".scratch"
            shutil.rmtree(self.scratch, ignore_errors=True)
            self.scratch.mkdir()
            self.disk = Disk(self.root)
            self.database = Database(root / "master.db")
            with self.database.connection() as connection:
                set_up(connection)
            arrays = Scratch(self.scratch, entries_in_memory(memory.room))
            self.datasets = Datasets(
                Table(self.database, "dataset", Dataset), self.root / "datasets", arrays
            )
            self.models = Models(Table(self.database, "model", ModelInfo), self.root / "models")
            self.log = Log(self.database, self.root / "master.db", self.disk)
            self.experiments = Experiments(self.database, Reader(self.root / "master.db"))
            self.models.listeners.append(self.experiments.reread)
            self.served = ServedModels(
                self.models, self.datasets, self.experiments, self.log.reader, memory
            )
            self._sweep_checkpoints()
            for path in (
                self.datasets.root,
                self.models.root,
                self.checkpoints,
                root / "master.db",
            ):
                if not os.access(path, os.R_OK | os.W_OK):
                    raise PermissionError(f"{path} is not writable")
        except BlockingIOError:
            raise Problem(
                f"another master is using {root}; stop it or use another folder"
            ) from None
        except (OSError, sqlite3.Error) as error:
            raise Problem(
                f"cannot use the data folder {root}: {error}{_owner_advice(self.root)}"
            ) from None

    def checkpoint(self, job_id: str) -> Path:
        """Return the path of a job's checkpoint, which need not exist."""
        return self.checkpoints / f"{job_id}.npz"

    def journal(self, job_id: str) -> Path:
        """Return the path of the finished trials of a job's search, which need not exist."""
        return self.checkpoint(job_id).with_suffix(".json")

    def drop_checkpoints(self, job_id: str) -> None:
        """Delete all that a job could resume from."""
        self.checkpoint(job_id).unlink(missing_ok=True)
        self.journal(job_id).unlink(missing_ok=True)

    @contextmanager
    def renaming(self) -> Iterator[None]:
        """Run a block as one transaction, then have both shelves reread their names."""
        with self.database.lock:
            try:
                with self.datasets.renaming():
                    yield
            finally:
                self.models.reread_names()

    @contextmanager
    def turn(self, *, alone: bool = False) -> Iterator[None]:
        """Hold a readers-writer lock: shared to copy stored files, and `alone` to rewrite them.

        Backups and uploads share it. Beside an erasure, they could copy an erased user.
        """
        with self._turns.open(_ALL_TURNS if alone else 1, "a turn") as claim:
            self._turns.take(claim, threading.TIMEOUT_MAX)
            yield

    @asynccontextmanager
    async def awaited_turn(self) -> AsyncIterator[None]:
        """Hold a shared `turn`. It waits on the event loop, as an erasure may need the threads."""
        with self._turns.open(1, "a turn") as claim:
            while not self._turns.take(claim):  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            yield

    def check_room_to_recover(self) -> None:
        """Refuse more for the log, unless a refresh, an erasure and `prune` would still fit.

        SQLite rewrites the database through two copies, and a refresh sorts its rows on disk.
        """
        sizes = (self.root / "master.db").stat().st_size, self.datasets.largest, self.models.largest
        self.disk.check_room(2.2 * sum(sizes))

    def usage(self) -> dict[str, int]:
        """Return the bytes on disk by kind. A file that a model shares counts for its dataset."""
        # Unlike a glob, this passes over a folder that is deleted meanwhile.
        files = {
            kind: [Path(at, name) for at, _, names in os.walk(self.root / kind) for name in names]
            for kind in ("datasets", "models", "checkpoints")
        }
        files["database"] = list(self.root.glob("master.db*"))
        usage, seen = dict.fromkeys(files, 0), set()
        for kind, paths in files.items():
            for path in paths:
                with suppress(FileNotFoundError):
                    if (file := path.stat()).st_ino not in seen:
                        seen.add(file.st_ino)
                        usage[kind] += file.st_size
        return usage

    def _sweep_checkpoints(self) -> None:
        """Delete what a crash left: half-written checkpoints, and those that no job can resume."""
        resumable = "WHERE json_extract(document, '$.state') IN ('queued', 'running', 'failed')"
        kept = {job.id for job in Table(self.database, "job", Job).select(resumable)}
        folder = self.checkpoints
        folder.mkdir(exist_ok=True)
        for path in [
            *folder.glob("job_*.npz"),
            *folder.glob("job_*.json"),
            *folder.glob(".*.part"),
        ]:
            if path.stem not in kept:
                path.unlink()


def _owner_advice(root: Path) -> str:
    """Return whom the folder must belong to, if some of it is closed to this process."""
    with suppress(OSError):
        for path in itertools.chain([root], root.glob("*")):
            if not os.access(path, os.R_OK | os.W_OK):
                owner = f"{os.getuid()}:{os.getgid()}"
                return (
                    f". The master runs as user and group {owner}, and {path} belongs to user "
                    f"{path.stat().st_uid}; run `chown -R {owner} {shlex.quote(str(root))}`, and "
                    "make it writable"
                )
    return ""
