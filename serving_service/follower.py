"""Keeps a replica's folder up to date with its master."""

import shutil
import sqlite3
import threading
import time
import uuid
from pathlib import Path

import httpx

from coded_als.base.errors import CodedALSError
from coded_als.base.files import sync_folder
from coded_als.base.npy import map_arrays, unpack_npz
from coded_als.recommenders.files import from_arrays
from common.logs import log
from common.serving.log import (
    ENDS,
    FEED_PATH,
    MODELS_PATH,
    SCHEMA,
    TABLES,
    Cursor,
    Feed,
    ServedVersion,
    purge,
)
from serving_service.folder import Manifest, ReplicaFolder
from serving_service.settings import ReplicaSettings

_POLL_SECONDS = 0.2
_SILENCE_SECONDS = 10  # a request to a master that is silent this long is made again


class _LogCopy:
    """The replica's copy of the master's log. Its rows and its cursor are committed together."""

    def __init__(self, path: Path) -> None:
        self.name, self._connection = path.name, sqlite3.connect(path)
        # A power cut may lose the last rows, which are then fetched again.
        self._connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
        if not self._connection.execute("SELECT 1 FROM sqlite_master").fetchall():
            self._connection.executescript(
                f"BEGIN; {SCHEMA}; CREATE TABLE state (key TEXT PRIMARY KEY, value); COMMIT"
            )
        self._state = dict(self._connection.execute("SELECT key, value FROM state"))

    def cursor(self) -> Cursor:
        return Cursor(epoch=self._state.get("epoch", ""), **dict(self._connection.execute(ENDS)))

    def add(self, feed: Feed) -> None:
        with self._connection:
            for table in TABLES:
                if rows := feed.rows[table]:
                    marks = ", ".join("?" * len(rows[0]))
                    self._connection.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)
            self._note("epoch", feed.epoch)
        self._state["epoch"] = feed.epoch

    def forget(self, pruned: dict[str, int]) -> None:
        """Delete the events that the master has pruned, and leave no trace of erased ones."""
        for name, position in pruned.items():
            if self._state.get(key := f"pruned {name}") != position:
                with self._connection:
                    statement = "DELETE FROM events WHERE position <= ? AND +name = ?"
                    self._connection.execute(statement, (position, name))
                    self._note(key, position)
                self._state[key] = position
        if (erased := self.cursor().erased) != self._state.get("purged", 0):
            purge(self._connection)
            with self._connection:
                self._note("purged", erased)
            self._state["purged"] = erased

    def close(self) -> None:
        self._connection.close()

    def _note(self, key: str, value: object) -> None:
        if self._state.get(key) != value:
            self._connection.execute("REPLACE INTO state VALUES (?, ?)", (key, value))


class Follower:
    """Polls the master's log. Models download in another thread, so events keep coming."""

    def __init__(self, folder: ReplicaFolder, settings: ReplicaSettings) -> None:
        self._folder, self._url = folder, settings.url
        self._http = httpx.Client(
            base_url=settings.url,
            headers={"user-agent": "coded-als", **settings.credentials},
            timeout=_SILENCE_SECONDS,
            trust_env=False,
        )
        self._manifest = folder.manifest()
        self._copy: _LogCopy | None = None
        self._download: threading.Thread | None = None
        self._complaints: dict[str, str] = {}

    def run(self) -> None:
        """Follow the master for ever. No error may end this, since the next try may succeed."""
        while True:
            try:
                has_more = self._step()
            except Exception as error:
                has_more = False
                self._report("follow", error)
            else:
                self._report("follow", None)
            if not has_more:
                time.sleep(_POLL_SECONDS)

    def _step(self) -> bool:
        """Take in one answer of the master's, and return whether it has more to tell."""
        folder, served = self._folder, self._manifest or Manifest()
        if not self._copy and served.log and (folder.logs / served.log).exists():
            self._copy = _LogCopy(folder.logs / served.log)
        cursor = self._copy.cursor() if self._copy else Cursor()
        response = self._http.get(FEED_PATH, params=cursor.model_dump())
        feed = Feed.model_validate_json(_checked(response).content)
        if feed.starts_anew and served.versions and not feed.versions:
            self._publish(served.model_copy(update={"is_orphaned": True}))
            raise CodedALSError(
                "it has another data folder than before, and no named model; the earlier models "
                "are served until it has one"
            )
        if feed.starts_anew or not self._copy:
            outdated, self._copy = self._copy, None
            if outdated:
                outdated.close()
            folder.sweep([*served.versions.values(), *feed.versions.values()], [served.log])
            self._copy = _LogCopy(folder.logs / f"log-{uuid.uuid4().hex[:12]}.db")
        self._copy.add(feed)
        if not feed.has_more and self._has_models(feed):
            if not self._publish(Manifest(log=self._copy.name, versions=feed.versions)):
                # Clean up a step after a new manifest, when the serving processes have taken it up.
                folder.sweep(feed.versions.values(), [self._copy.name])
                self._copy.forget(feed.pruned)
            folder.mark_synced()
        return feed.has_more

    def _publish(self, manifest: Manifest) -> bool:
        """Write the manifest if it has changed, and return whether it has."""
        if manifest == self._manifest:
            return False
        self._folder.publish(manifest)
        self._manifest = manifest
        return True

    def _has_models(self, feed: Feed) -> bool:
        """Return whether all the named models are here. If not, start the next download."""
        if self._download and self._download.is_alive():
            return False
        for version in feed.versions.values():
            if not self._folder.folder_of(version).exists():
                served = self._manifest or Manifest()
                wanted = [*served.versions.values(), *feed.versions.values()]
                self._folder.sweep(wanted, [served.log, self._copy.name if self._copy else None])
                self._download = threading.Thread(target=self._fetch, args=[version], daemon=True)
                self._download.start()
                return False
        return True

    def _fetch(self, version: ServedVersion) -> None:
        target = self._folder.folder_of(version)
        draft = target.with_name(f"{target.name}.part")
        try:
            draft.mkdir()
            stream = self._http.stream("GET", f"{MODELS_PATH}/{version.model}")
            with stream as response, (draft / "model.npz").open("wb") as file:
                file.writelines(_checked(response).iter_bytes())
            unpack_npz(draft / "model.npz")  # which tests the checksums
            (draft / "model.npz").unlink()
            if not from_arrays(map_arrays(draft)).is_consistent():
                raise CodedALSError(f"{version.model} is damaged")
            draft.rename(target)
            sync_folder(target.parent)
        except Exception as error:
            shutil.rmtree(draft, ignore_errors=True)
            self._report("fetch a model from", error)
            time.sleep(5 * _POLL_SECONDS)
        else:
            self._complaints.pop("fetch a model from", None)
            log.info("fetched %s", version.model)

    def _report(self, doing: str, error: Exception | None) -> None:
        """Log a fault when it begins, and when it ends."""
        cause = error and (str(error) or type(error).__name__).splitlines()[0]
        if cause and cause != self._complaints.get(doing):
            log.warning("cannot %s the master at %s: %s", doing, self._url, cause)
        elif not cause and self._complaints.get(doing) != "":
            log.info("following the master at %s", self._url)
        self._complaints[doing] = cause or ""


def _checked(response: httpx.Response) -> httpx.Response:
    if response.status_code in (401, 403):
        raise CodedALSError("it refuses this replica; set CODED_ALS_REPLICA_TOKEN to the master's")
    if not response.is_success:
        raise CodedALSError(
            f"it answers {response.status_code}; is it a master of this replica's release?"
        )
    return response
