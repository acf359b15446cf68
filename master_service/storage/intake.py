"""Checks events and changes to items, and writes them to the log."""

import asyncio
import hashlib
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from coded_als.api import Dataset, Event, EventReceipt, ItemReceipt
from coded_als.base.caches import recent
from coded_als.base.errors import Conflict, NotFound, Problem, TooMany
from coded_als.base.ids import as_id
from coded_als.catalog.conditions import SEPARATOR
from coded_als.factorizations import FAMILIES
from coded_als.schema.changes import CLOCK_ALLOWANCE_HOURS, MOST_COLUMNS
from coded_als.schema.datasets import parse_weights
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder

_Batch = tuple[str, Sequence[Event]]  # a dataset's name, and its events
_Row = tuple[str, str, str, float, float, str | None]
_COMMIT_EVENTS = 5000  # one commit takes about this many at most, which bounds its memory
# An event may be this many times the dataset's largest value. More would dominate the next model.
_MOST_FACTOR = 100


@dataclass
class _Target:
    """The rules for the events of one dataset's name, and how many of them await a refresh."""

    weights: dict[str, float]
    liked: float  # the value of an event that gives none
    most: float  # the largest size of a value
    backlog: int


class Intake:
    """Commits the events of concurrent requests together, since each commit waits for the disk."""

    def __init__(self, folder: DataFolder, settings: MasterSettings) -> None:
        self._folder, self._database, self._settings = folder, folder.database, settings
        self._waiting: list[tuple[_Batch, asyncio.Future[EventReceipt]]] = []
        self._writer, self._writing = ThreadPoolExecutor(1, "events"), set[asyncio.Task[None]]()
        self._targets: dict[str, _Target] = {}
        self._ranges = recent(100)  # of each dataset's values
        self._columns: dict[str, set[str]] = {}
        for shelf in (folder.datasets, folder.models):
            shelf.listeners += [self._targets.clear, self._columns.clear]

    async def add_events(self, name: str, events: Sequence[Event]) -> EventReceipt:
        """Return once the events are on disk, or refuse them all."""
        receipt: asyncio.Future[EventReceipt] = asyncio.get_running_loop().create_future()
        self._waiting.append(((name, events), receipt))
        if not self._writing:
            self._writing.add(asyncio.create_task(self._write_all()))
        return await asyncio.shield(receipt)

    def backlogs(self) -> dict[str, int]:
        """Return how many events of each name its dataset has yet to take in."""
        with self._database.lock:
            backlogs = {}
            for name in self._folder.datasets.names:
                with suppress(Conflict):
                    backlogs[name] = self._target(name).backlog
            return backlogs

    def set_cells(self, name: str, items: Sequence[dict[str, Any]]) -> ItemReceipt:
        cells = [
            (name, row["item"], column.strip(), _text_of(value))
            for row in items
            for column, value in row.items()
            if column != "item"
        ]
        for number, row in enumerate(items):
            self._check_length(f"items.{number}.item", row["item"])
        with self._database.lock:
            table = self._named(name).item_table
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
            sizes = np.cumsum([len(events) + 1 for (_, events), _ in self._waiting])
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
        digests = [[_digest(name, event.id) for event in events] for name, events in batches]
        given = {digest for each in digests for digest in each if digest}
        outcomes, rows, now = list[EventReceipt | Exception](), list[_Row](), time.time()
        with self._database.lock:
            self._prepare_to_write()
            statement = f"SELECT digest FROM event_ids WHERE digest IN ({_marks(len(given))})"
            old = {digest for (digest,) in self._database.query(statement, *given)} if given else ()
            seen = set(old)
            for (name, events), own in zip(batches, digests, strict=True):
                try:
                    fresh = self._admit(name, events, own, seen, now)
                except Problem as problem:
                    outcomes.append(problem)
                else:
                    rows += fresh
                    repeated = len(events) - len(fresh)
                    outcomes.append(EventReceipt(accepted=len(fresh), repeated=repeated))
            try:
                with self._database.transaction():
                    self._insert("events (name, user, item, value, time, basket)", rows)
                    self._insert("event_ids", [(digest, now) for digest in seen.difference(old)])
            except BaseException:
                self._targets.clear()  # their backlogs count these rows already
                raise
        return outcomes

    def _admit(
        self, name: str, events: Sequence[Event], digests: list[bytes], seen: set[bytes], now: float
    ) -> list[_Row]:
        """Return the rows of a batch's events that are not repeats, and count them as seen."""
        target, rows, own = self._target(name), list[_Row](), set[bytes]()
        for number, (event, digest) in enumerate(zip(events, digests, strict=True)):
            user, item = str(event.user), str(event.item)
            basket = None if event.basket is None else str(event.basket)
            self._check_length(f"events.{number}.basket", basket or "")
            self._check_length(f"events.{number}.user", user)
            self._check_length(f"events.{number}.item", item)
            value = _value_of(number, event.value, target)
            if not digest or (digest not in seen and digest not in own):
                seconds = now + 1e-6 * len(rows)  # so that events without times keep their order
                if event.time:
                    seconds = _seconds_of(number, event.time, now)
                rows.append((name, user, item, value, seconds, basket))
                own.add(digest)
        if rows and target.backlog + len(rows) > self._settings.max_event_backlog:
            raise TooMany(
                f"{target.backlog:,} events of {name!r} are waiting, and with these they would be "
                f"over {self._settings.max_event_backlog:,}; run `coded-als refresh {name}`, or "
                "raise CODED_ALS_MAX_EVENT_BACKLOG"
            )
        target.backlog += len(rows)
        seen |= own - {b""}
        return rows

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

    def _target(self, name: str) -> _Target:
        if name not in self._targets:
            dataset, models = self._named(name), self._folder.models
            matrix = self._folder.datasets.mapped(dataset.id).matrix
            if isinstance(matrix, np.ndarray):
                raise Conflict(
                    f"{name!r} is a matrix with a value in every cell, and so has no histories to "
                    "add events to; upload it with missing=0 if a 0 means no entry"
                )
            served = self._folder.served.named().values()
            own = (models.get(each.model) for each in served if each.dataset_name == name)
            is_rated = any(FAMILIES[model.objective].predicts_ratings for model in own)
            weights = parse_weights(dataset.reading.weights) if dataset.reading.weights else {}
            lowest, highest = self._ranges(
                (dataset.id, dataset.entries), lambda: (matrix.data.min(), matrix.data.max())
            )
            self._targets[name] = _Target(
                {word.lower(): number for word, number in weights.items()},
                float(highest) if is_rated else 1.0,
                _MOST_FACTOR * max(-float(lowest), float(highest), 10),
                self._folder.log.count(name, dataset.events_until.get(name, 0)),
            )
        return self._targets[name]

    def _check_length(self, place: str, given: str) -> None:
        if len(given) > (most := self._settings.max_id_length):
            raise Problem(
                f"{place}: an id may have {most} characters; raise CODED_ALS_MAX_ID_LENGTH for more"
            )


def _value_of(number: int, given: float | str | None, target: _Target) -> float:
    if given is None:
        return target.liked
    if isinstance(given, str) and given.strip().lower() in target.weights:
        return target.weights[given.strip().lower()]
    try:
        value = float(given)
    except ValueError:
        known = f"one of {', '.join(target.weights)}"
        way_out = known if target.weights else "upload the dataset with weights"
        raise Problem(
            f"events.{number}.value: {given!r:.60} has no weight; give a number, or {way_out}"
        ) from None
    if not abs(value) <= target.most:
        raise Problem(
            f"events.{number}.value: {value:g} is far outside the dataset's values; an event may "
            f"have {target.most:g} at most"
        )
    return value


def _seconds_of(number: int, moment: datetime, now: float) -> float:
    moment = moment.replace(tzinfo=moment.tzinfo or UTC)
    if moment.timestamp() > now + CLOCK_ALLOWANCE_HOURS * 3600:
        raise Problem(
            f"events.{number}.time: {moment.isoformat(timespec='seconds')} is in the future. It "
            f"may be {CLOCK_ALLOWANCE_HOURS} hours ahead of the master's clock, which says "
            f"{datetime.fromtimestamp(now, UTC).isoformat(timespec='seconds')}; correct it, or "
            "leave it out"
        )
    return moment.timestamp()


def _digest(name: str, event_id: object) -> bytes:
    """Return what an event's id is kept as. The id itself may name a user who is erased later."""
    if event_id is None:
        return b""
    return hashlib.blake2b(f"{name}/{event_id}".encode(), digest_size=16).digest()


def _marks(count: int) -> str:
    return ", ".join("?" * count)


def _text_of(value: Any) -> str | None:
    """Return a value as the text of a cell."""
    if isinstance(value, list):
        return SEPARATOR.join(filter(None, map(_text_of, value))) or None
    if isinstance(value, bool):
        return str(value).lower()
    return None if value is None else as_id(value)
