"""Checks events and changes to items, and writes them to the log."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from coded_als.api import Dataset, Event, EventReceipt, ItemReceipt
from coded_als.base.caches import recent
from coded_als.base.errors import Conflict, NotFound, Problem, TooMany
from coded_als.factorizations import FAMILIES
from coded_als.reading import read_changes
from coded_als.schema.changes import MOST_COLUMNS
from coded_als.schema.datasets import parse_weights
from common.serving.admission import (
    Checked,
    EventRules,
    Handover,
    HandoverReceipt,
    check_length,
    digest_of,
)
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder

_COMMIT_EVENTS = 5000  # one commit takes about this many at most, which bounds its memory
# An event may be this many times the dataset's largest value. More would dominate the next model.
_MOST_FACTOR = 100


class _Batch(NamedTuple):
    """Events of a dataset's name, which are stored all or none."""

    name: str
    digests: list[bytes]
    check: Callable[[EventRules, float], list[Checked]]  # given the rules, and the time now


class Intake:
    """Commits the events of concurrent requests together, since each commit waits for the disk."""

    def __init__(self, folder: DataFolder, settings: MasterSettings) -> None:
        self._folder, self._database, self._settings = folder, folder.database, settings
        self._waiting: list[tuple[_Batch, asyncio.Future[EventReceipt]]] = []
        self._writer, self._writing = ThreadPoolExecutor(1, "events"), set[asyncio.Task[None]]()
        self._rules: dict[str, EventRules] = {}
        self._backlogs: dict[str, int] = {}
        # Any name's change clears all rules, so they must be quick to make again.
        self._summaries = recent(10_000)
        self._columns: dict[str, set[str]] = {}
        for shelf in (folder.datasets, folder.models):
            shelf.listeners += [self._rules.clear, self._backlogs.clear, self._columns.clear]

    async def add_events(self, name: str, events: Sequence[Event]) -> EventReceipt:
        """Return once the events are on disk, or refuse them all."""
        receipt: asyncio.Future[EventReceipt] = asyncio.get_running_loop().create_future()
        digests = [digest_of(name, event.id) for event in events]
        batch = _Batch(name, digests, lambda rules, now: rules.checked(events, now))
        self._waiting.append((batch, receipt))
        if not self._writing:
            self._writing.add(asyncio.create_task(self._write_all()))
        return await asyncio.shield(receipt)

    def take_over(self, handover: Handover) -> HandoverReceipt:
        """Store a replica's deferred events. It has checked them, and may bring them twice."""
        log, events = self._folder.log, handover.events
        with self._database.lock:
            erased = {n for n, e in enumerate(events) if log.erased_at(e.event.user) >= e.arrived}
            kept = [each for number, each in enumerate(events) if number not in erased]
            digests = [bytes.fromhex(each.digest) for each in kept]
            batch = _Batch(handover.name, digests, lambda *_: [each.event for each in kept])
            try:
                [outcome] = self._commit([batch])
            except Problem as problem:
                outcome = problem
        refusal = str(outcome) if isinstance(outcome, Exception) else ""
        return HandoverReceipt(erased=sorted(erased), refusal=refusal)

    def rules(self, names: Iterable[str]) -> dict[str, EventRules]:
        """Return the rules of those of these dataset's names that take events."""
        with self._database.lock:
            rules = {}
            for name in names:
                with suppress(Conflict, NotFound):
                    rules[name] = self._rules_of(name)
            return rules

    def backlogs(self) -> dict[str, int]:
        """Return how many events of each name its dataset has yet to take in."""
        with self._database.lock:
            return {name: self._backlog(name) for name in self.rules(self._folder.datasets.names)}

    def set_cells(self, name: str, items: Sequence[dict[str, Any]]) -> ItemReceipt:
        table = self._named(name).item_table
        cells = [(name, *cell) for cell in read_changes(items, table)]
        for number, row in enumerate(items):
            check_length(f"items.{number}.item", row["item"], self._settings.max_id_length)
        with self._database.lock:
            self._named(name)  # it may have been deleted meanwhile
            if name not in self._columns:
                self._columns[name] = self._folder.log.reader.columns(name)
            if len(columns := self._columns[name] | {cell[2] for cell in cells}) > MOST_COLUMNS:
                raise Problem(f"changes may set {MOST_COLUMNS} columns in all; set fewer")
            self._prepare_to_write()
            self._database.for_each("INSERT INTO cells VALUES (NULL, ?, ?, ?, ?)", cells)
            known = {
                c.casefold() for c in (*self._columns[name], *(table.columns if table else ()))
            }
            added = sorted(column for column in columns if column.casefold() not in known)
            self._columns[name] = columns
        self._folder.served.catch_up()
        count = len({row["item"] for row in items})
        return ItemReceipt(items=count, cells=len(cells), new_columns=added)

    async def _write_all(self) -> None:
        loop = asyncio.get_running_loop()
        while self._waiting:
            sizes = np.cumsum([len(batch.digests) + 1 for batch, _ in self._waiting])
            count = 1 + int(np.searchsorted(sizes, _COMMIT_EVENTS))
            taken, self._waiting = self._waiting[:count], self._waiting[count:]
            outcomes: Sequence[EventReceipt | Exception]
            try:
                batches = [batch for batch, _ in taken]
                outcomes = await loop.run_in_executor(self._writer, self._commit, batches)
            except Exception as error:
                outcomes = [error] * len(taken)
            for (_, receipt), outcome in zip(taken, outcomes, strict=True):
                if isinstance(outcome, Exception):
                    receipt.set_exception(outcome)
                else:
                    receipt.set_result(outcome)
        self._writing.clear()

    def _commit(self, batches: list[_Batch]) -> list[EventReceipt | Exception]:
        """Write the sound batches in one transaction, and return what became of each."""
        given = {digest for batch in batches for digest in batch.digests if digest}
        outcomes, now = list[EventReceipt | Exception](), time.time()
        rows: list[tuple[Any, ...]] = []
        with self._database.lock:
            self._prepare_to_write()
            statement = f"SELECT digest FROM event_ids WHERE digest IN ({_marks(len(given))})"
            old = {digest for (digest,) in self._database.query(statement, *given)} if given else ()
            seen = set(old)
            for batch in batches:
                try:
                    fresh = self._admit(batch, seen, now)
                except Problem as problem:
                    outcomes.append(problem)
                else:
                    rows += [(batch.name, *event) for event in fresh]
                    repeated = len(batch.digests) - len(fresh)
                    outcomes.append(EventReceipt(accepted=len(fresh), repeated=repeated))
            try:
                with self._database.transaction():
                    self._insert("events (name, user, item, value, time, basket)", rows)
                    self._count_for_experiments(rows)
                    self._insert("event_ids", [(digest, now) for digest in seen.difference(old)])
            except BaseException:
                self._backlogs.clear()  # they count these rows already
                raise
        return outcomes

    def _admit(self, batch: _Batch, seen: set[bytes], now: float) -> list[Checked]:
        """Return those of a batch's events that are not repeats, and count them as seen."""
        name, rows, own = batch.name, list[Checked](), set[bytes]()
        for event, digest in zip(
            batch.check(self._rules_of(name), now), batch.digests, strict=True
        ):
            if not digest or (digest not in seen and digest not in own):
                rows.append(event)
                own.add(digest)
        backlog = self._backlog(name)
        if rows and backlog + len(rows) > self._settings.max_event_backlog:
            raise TooMany(
                f"{backlog:,} events of {name!r} are waiting, and with these they would be "
                f"over {self._settings.max_event_backlog:,}; run `coded-als refresh {name}`, or "
                "raise CODED_ALS_MAX_EVENT_BACKLOG"
            )
        self._backlogs[name] += len(rows)
        seen |= own - {b""}
        return rows

    def _count_for_experiments(self, rows: list[tuple[Any, ...]]) -> None:
        for experiment in self._folder.experiments.running.values():
            name = self._folder.served.version(experiment.name).dataset_name
            own = (Checked(*row[1:]) for row in rows if row[0] == name)
            self._folder.experiments.add_events(experiment, own)

    def _insert(self, table: str, rows: Sequence[Sequence[object]]) -> None:
        """Insert many rows with each statement, since this thread waits for the GIL after each."""
        for start in range(0, len(rows), 1000):
            page = rows[start : start + 1000]
            marks = ", ".join([f"({_marks(len(page[0]))})"] * len(page))
            self._database.query(
                f"INSERT INTO {table} VALUES {marks}", *(v for r in page for v in r)
            )

    def _prepare_to_write(self) -> None:
        self._folder.check_room_to_recover()
        self._folder.log.begin_epoch()

    def _named(self, name: str) -> Dataset:
        if name not in self._folder.datasets.names:
            raise NotFound(
                f"no dataset has the name {name!r:.80}; events and changes to items belong to a "
                "name, which `--name` gives"
            )
        return self._folder.datasets.get(name)

    def _backlog(self, name: str) -> int:
        if name not in self._backlogs:
            taken_in = self._named(name).events_until.get(name, 0)
            self._backlogs[name] = self._folder.log.count(name, taken_in)
        return self._backlogs[name]

    def _rules_of(self, name: str) -> EventRules:
        if name not in self._rules:
            dataset, models = self._named(name), self._folder.models
            largest, highest, has_dates = self._summaries(
                (dataset.id, dataset.entries), lambda: self._summary(name, dataset.id)
            )
            served = self._folder.served.named().values()
            own = (models.get(each.model) for each in served if each.dataset_name == name)
            is_rated = any(FAMILIES[model.objective].predicts_ratings for model in own)
            weights = parse_weights(dataset.reading.weights) if dataset.reading.weights else {}
            self._rules[name] = EventRules(
                weights={word.lower(): number for word, number in weights.items()},
                liked=highest if is_rated else 1.0,
                most=_MOST_FACTOR * max(largest, 10),
                max_id_length=self._settings.max_id_length,
                has_dates=has_dates,
            )
        return self._rules[name]

    def _summary(self, name: str, dataset: str) -> tuple[float, float, bool]:
        """Return the largest magnitude, the highest value, and whether the times are dates."""
        ratings = self._folder.datasets.mapped(dataset)
        matrix, times = ratings.matrix, ratings.times
        if isinstance(matrix, np.ndarray):
            raise Conflict(
                f"{name!r} is a matrix with a value in every cell, and so has no histories to "
                "add events to; upload it with missing=0 if a 0 means no entry"
            )
        lowest, highest = float(matrix.data.min()), float(matrix.data.max())
        has_dates = times is not None and bool((times[:1000] > 1e8).any())
        return max(-lowest, highest), highest, has_dates


def _marks(count: int) -> str:
    return ", ".join("?" * count)
