"""Keeps a replica's folder up to date with its master.

Each name moves as soon as its model is here. Until then it keeps the one that it has.
"""

import random
import shutil
import socket
import sqlite3
import threading
import time
import uuid
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import httpx

from coded_als.api import Replica
from coded_als.base.errors import CodedALSError
from coded_als.base.files import sync_folder
from coded_als.base.npy import map_arrays, unpack_npz
from coded_als.recommenders.files import from_arrays
from common.logs import log
from common.serving.admission import HANDOVER_PATH, Handover, HandoverReceipt
from common.serving.log import FEED_PATH, MODELS_PATH, Cursor, Feed, ServedVersion
from serving_service.folder import Manifest, ReplicaFolder
from serving_service.handover import Handovers
from serving_service.log_copy import LogCopy
from serving_service.outbox import Outbox
from serving_service.settings import ReplicaSettings

_POLL_SECONDS = 0.2
_SILENCE_SECONDS = 10  # a request to a master that is silent this long is made again
_RETRY_SECONDS = 1, 60  # a failed download waits for the first, and then ever longer
_FOLLOW = "follow the master"


class _Failure(NamedTuple):
    cause: str
    wait: float
    retry_at: float


class Follower:
    """Polls the master's log. Models download in another thread, so events keep coming."""

    def __init__(
        self, folder: ReplicaFolder, outbox: Outbox, settings: ReplicaSettings, port: int
    ) -> None:
        self._name, self._outbox = f"{socket.gethostname()}:{port}", outbox
        self._folder, self._url, self._replicas_url = folder, settings.url, settings.replicas_url
        self._source = self._url  # whoever gave the last answer
        self._peer = ""  # the other replica that it is starting from
        self._handovers = Handovers(outbox, self._hand_over)
        token = {name.encode(): value.encode() for name, value in settings.credentials.items()}
        self._http = httpx.Client(
            headers={b"user-agent": b"coded-als", **token},
            timeout=httpx.Timeout(_SILENCE_SECONDS, connect=2),
            trust_env=False,
        )
        self._manifest = folder.manifest()
        self._copy: LogCopy | None = None
        self._behind: dict[str, ServedVersion] = {}  # by name, those that wait for a newer one
        self._download: threading.Thread | None = None
        self._failures: dict[ServedVersion, _Failure] = {}
        self._complaints: dict[str, str] | None = None  # by what could not be done

    def run(self) -> None:
        """Follow the master for ever. No error may end this, since the next try may succeed."""
        while True:
            has_more, complaints = False, {}
            try:
                has_more = self._step(self._url)
            except Exception as error:
                complaints[_FOLLOW] = _cause_of(error)
                if self._replicas_url and (not self._manifest or self._manifest.missing):
                    try:
                        self._peer = self._peer or _any_of(self._replicas_url)
                        has_more = self._step(self._peer)
                    except Exception as other:
                        self._peer, complaints["start from another replica"] = "", _cause_of(other)
            for version, failure in dict(self._failures).items():
                complaints[f"fetch {version.model}"] = failure.cause
            for name, refusal in self._handovers.refusals.items():
                complaints[f"hand over the events of {name!r}"] = refusal
            self._report(complaints)
            if not has_more:
                time.sleep(_POLL_SECONDS)

    def _step(self, source: str) -> bool:
        """Take in one answer of the master's or a replica's, and return whether more is due."""
        folder, served = self._folder, self._manifest or Manifest()
        if not self._copy and served.log and (folder.logs / served.log).exists():
            self._copy = LogCopy(folder.logs / served.log)
        cursor = self._copy.cursor() if self._copy else Cursor()
        cursor.behind = ",".join({version.model for version in self._behind.values()})
        response = self._http.get(
            source + FEED_PATH,
            params=cursor.model_dump(exclude_defaults=True),
            headers={"x-replica": self._status()},
        )
        feed = Feed.model_validate_json(_checked(response).content)
        self._source = source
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
            self._copy = LogCopy(folder.logs / f"log-{uuid.uuid4().hex[:12]}.db")
        try:
            self._copy.add(feed)
        except sqlite3.OperationalError:
            self._clean_up(feed, self._copy, served.versions.values())  # which may make room
            raise
        if feed.has_more:
            return True
        self._take_up(feed, self._copy, served)
        is_served = self._manifest is not None and self._manifest.log == self._copy.name
        return (
            source == self._url and is_served and self._handovers.step(self._copy.cursor().erased)
        )

    def _status(self) -> str:
        status = Replica(
            name=self._name,
            lag_seconds=self._folder.lag(),
            deferred_events=len(self._outbox),
            problem=self._folder.problem()[:1000],
        )
        return status.model_dump_json(ensure_ascii=True)

    def _hand_over(self, handover: Handover) -> HandoverReceipt:
        response = self._http.post(self._url + HANDOVER_PATH, json=handover.model_dump())
        return HandoverReceipt.model_validate_json(_checked(response).content)

    def _take_up(self, feed: Feed, copy: LogCopy, served: Manifest) -> None:
        """Serve those of the named models that are here, and fetch the others."""
        here = {name: each for name, each in feed.versions.items() if self._has(each)}
        waiting = feed.versions.keys() - here.keys()
        behind = {name: served.versions[name] for name in waiting & served.versions.keys()}
        # An erasure rewrites a model that stands in for a newer one, too.
        latest = {
            name: replace(each, revision=feed.revisions.get(each.model, each.revision))
            for name, each in behind.items()
        }
        self._behind = behind | {name: each for name, each in latest.items() if self._has(each)}
        wanted = [*feed.versions.values(), *latest.values()]
        has_tried_all = self._fetch_next(wanted)
        # A new log comes with its models, as far as they can be had.
        if served.log != copy.name and waiting and not (has_tried_all and here):
            self._folder.sweep([*served.versions.values(), *wanted], [served.log, copy.name])
            return
        missing = sorted(waiting - behind.keys())
        versions = here | self._behind
        manifest = Manifest(
            log=copy.name, versions=versions, missing=missing, rules=feed.rules, splits=feed.splits
        )
        # Clean up a step after a new manifest, when the serving processes have taken it up.
        if self._publish(manifest):
            kept = [*served.versions.values(), *manifest.versions.values(), *wanted]
            self._folder.sweep(kept, [served.log, copy.name])
        else:
            self._clean_up(feed, copy, [*manifest.versions.values(), *wanted])
        if not waiting and self._source == self._url:
            self._folder.mark_synced()

    def _clean_up(self, feed: Feed, copy: LogCopy, kept: Collection[ServedVersion]) -> None:
        """Delete all models but these, and the pruned events that none of them needs."""
        self._folder.sweep(kept, [copy.name, self._manifest.log if self._manifest else None])
        pruned = dict(feed.pruned)
        for version in set(kept).difference(feed.versions.values()):
            if name := version.dataset_name:
                pruned[name] = min(pruned.get(name, 0), version.events_until)
        copy.forget(pruned, self._folder.free)

    def _has(self, version: ServedVersion) -> bool:
        return self._folder.folder_of(version).exists()

    def _publish(self, manifest: Manifest) -> bool:
        """Write the manifest if it has changed, and return whether it has."""
        if manifest == self._manifest:
            return False
        self._folder.publish(manifest)
        self._manifest = manifest
        return True

    def _fetch_next(self, wanted: list[ServedVersion]) -> bool:
        """Start to download the models that are due, and return whether all have been tried."""
        if not (self._download and self._download.is_alive()):
            absent = {self._folder.folder_of(each): each for each in wanted if not self._has(each)}
            failures = self._failures
            self._failures = {each: failures[each] for each in absent.values() if each in failures}
            new = [each for each in absent.values() if each not in failures]
            again = [each for each, f in self._failures.items() if f.retry_at < time.monotonic()]
            if due := new or again[:1]:
                self._download = threading.Thread(target=self._fetch_all, args=[due], daemon=True)
                self._download.start()
        tried = {each.model for each in list(self._failures)}
        return all(self._has(each) or each.model in tried for each in wanted)

    def _fetch_all(self, versions: list[ServedVersion]) -> None:
        for version in versions:
            last = self._failures.get(version)
            try:
                self._fetch(version)
            except Exception as error:
                wait = min(2 * last.wait, _RETRY_SECONDS[1]) if last else _RETRY_SECONDS[0]
                self._failures[version] = _Failure(_cause_of(error), wait, time.monotonic() + wait)
            else:
                log.info("fetched %s", version.model)

    def _fetch(self, version: ServedVersion) -> None:
        target = self._folder.folder_of(version)
        draft = target.with_name(f"{target.name}.part")
        try:
            url = f"{self._source}{MODELS_PATH}/{version.model}"
            wanted = {"x-revision": f"r{version.revision}"}  # another replica may lag behind
            with self._http.stream("GET", url, headers=wanted) as response:
                self._folder.check_room(2 * int(_checked(response).headers["content-length"]))
                draft.mkdir()
                with (draft / "model.npz").open("wb") as file:
                    file.writelines(response.iter_bytes())
            unpack_npz(draft / "model.npz")  # which tests the checksums
            (draft / "model.npz").unlink()
            if not from_arrays(map_arrays(draft)).is_consistent():
                raise CodedALSError("it is damaged")
            draft.rename(target)
            sync_folder(target.parent)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _report(self, complaints: dict[str, str]) -> None:
        """Log each fault when it begins, and have /healthz show it while it lasts."""
        if complaints == (before := self._complaints):
            return
        for doing, cause in complaints.items() - (before or {}).items():
            log.warning(
                "cannot %s: %s", f"{doing} at {self._url}" if doing == _FOLLOW else doing, cause
            )
        if _FOLLOW not in complaints and (before is None or _FOLLOW in before):
            log.info("following the master at %s", self._url)
        self._folder.report("; ".join(f"cannot {what}: {why}" for what, why in complaints.items()))
        self._complaints = complaints


def _any_of(url: str) -> str:
    """Return the URL with one of its host's addresses, of which the first is often this replica."""
    parsed = httpx.URL(url)
    if parsed.scheme != "http":  # a certificate is for the name
        return url
    *_, address = random.choice(socket.getaddrinfo(parsed.host, None, type=socket.SOCK_STREAM))
    return str(parsed.copy_with(host=address[0]))


def _cause_of(error: Exception) -> str:
    return (str(error) or type(error).__name__).splitlines()[0]


def _checked(response: httpx.Response) -> httpx.Response:
    if response.status_code in (401, 403):
        raise CodedALSError("it refuses this replica; set CODED_ALS_REPLICA_TOKEN to the master's")
    if response.status_code in (502, 503, 504):
        raise CodedALSError(f"it is not ready, and answers {response.status_code}")
    if not response.is_success:
        raise CodedALSError(
            f"it answers {response.status_code}; is it a master of this replica's release?"
        )
    return response
