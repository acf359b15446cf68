"""Deferred events: those that a replica has acknowledged, and that wait for its master."""

import sqlite3
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from coded_als.base.errors import DiskFull, TooMany
from coded_als.recommenders.events import Event
from common.serving.admission import Checked, Deferred
from common.serving.log import PAGE_ROWS, LogReader, Reader, purge, set_up

_SCHEMA = """
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS waiting (
    number INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL,
    user TEXT NOT NULL, item TEXT NOT NULL, value REAL NOT NULL, time REAL NOT NULL, basket TEXT,
    digest TEXT NOT NULL UNIQUE, arrived REAL NOT NULL
);
CREATE INDEX IF NOT EXISTS waiting_by_user ON waiting (name, user);
CREATE TABLE IF NOT EXISTS size AS SELECT 0 AS events;
COMMIT
"""
_HANDOVER_EVENTS = 500


class Outbox:
    """A database that all of a replica's processes write to. Any thread may use it."""

    def __init__(self, path: Path) -> None:
        self._connection = sqlite3.connect(path, timeout=10, check_same_thread=False)
        self._connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        self._connection.executescript(_SCHEMA)
        set_up(self._connection)
        self._read, self._writing = Reader(path), threading.Lock()

    def __len__(self) -> int:
        return int(self._read("SELECT events FROM size")[0][0])

    def add(self, name: str, events: Sequence[Deferred], most: int) -> int:
        """Return, once the events are on disk, how many were not here already."""
        statement = "INSERT OR IGNORE INTO waiting VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)"
        rows = [(name, *each.event, each.digest, each.arrived) for each in events]
        try:
            with self._writing, self._connection:
                added = self._connection.executemany(statement, rows).rowcount
                if self._resize(added) > most and added:
                    raise TooMany(
                        f"the master is away, and this replica may keep {most:,} events for it; "
                        "try again later, or raise CODED_ALS_MAX_DEFERRED_EVENTS"
                    )
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_FULL:
                raise
            raise DiskFull("the master is away, and this replica's disk is full") from None
        return added

    def names(self) -> list[str]:
        return [name for (name,) in self._read("SELECT DISTINCT name FROM waiting")]

    def pages(self, name: str) -> Iterator[dict[int, Deferred]]:
        """Yield a name's events by their numbers, oldest first."""
        statement = (
            "SELECT number, user, item, value, time, basket, digest, arrived FROM waiting "
            f"WHERE +name = ? AND number > ? ORDER BY number LIMIT {_HANDOVER_EVENTS}"
        )
        last = 0
        while rows := self._read(statement, name, last):
            yield {row[0]: Deferred(Checked(*row[1:6]), *row[6:]) for row in rows}
            last = rows[-1][0]

    def delete(self, numbers: Iterable[int]) -> None:
        if rows := [(number,) for number in numbers]:
            with self._writing, self._connection:
                done = self._connection.executemany("DELETE FROM waiting WHERE number = ?", rows)
                self._resize(-done.rowcount)

    def purge(self) -> None:
        with self._writing:
            purge(self._connection)

    def _resize(self, change: int) -> int:
        self._connection.execute("UPDATE size SET events = events + ?", [change])
        return int(self._connection.execute("SELECT events FROM size").fetchone()[0])


class LogAndOutbox(LogReader):
    """Reads the log as if the deferred events were at its end.

    An event leaves the outbox only once it is in the log. So the outbox is read first, and what
    both have counts once.
    """

    def __init__(self, log: Path, outbox: Path) -> None:
        super().__init__(log)
        self._quick_outbox, self._slow_outbox = Reader(outbox), Reader(outbox)

    def last_event(self, sources: Mapping[str, int], user: str) -> int:
        """Return a number that changes with the user's events, and is 0 if there are none."""
        statement = "SELECT total(number) FROM waiting WHERE name = ? AND user = ?"
        waiting = sum(int(self._quick_outbox(statement, name, user)[0][0]) for name in sources)
        return waiting << 64 | super().last_event(sources, user)

    def events(self, sources: Mapping[str, int], user: str) -> list[Event]:
        statement = "SELECT number, item, value, time FROM waiting WHERE name = ? AND user = ?"
        waiting = sorted(row for n in sources for row in self._slow_outbox(statement, n, user))
        events = super().events(sources, user)
        # The outbox's events that the model was trained on count as logged too.
        trained = self._trained_on(sources, user) if waiting else []
        logged = Counter((item, time) for item, _, time in (*trained, *events))
        for _, item, value, time in waiting:
            logged[item, time] -= 1
            if logged[item, time] < 0:
                events.append((item, value, time))
        return events

    def _trained_on(self, sources: Mapping[str, int], user: str) -> list[Event]:
        statement = (
            "SELECT item, value, time FROM events WHERE name = ? AND user = ? AND position <= ?"
        )
        return [
            row for n, until in sources.items() for row in self._slow(statement, n, user, until)
        ]

    def _users_after(self, sources: Mapping[str, int], last: str) -> set[str]:
        statement = (
            "SELECT DISTINCT user FROM waiting WHERE name = ? AND user > ? "
            f"ORDER BY user LIMIT {PAGE_ROWS}"
        )
        waiting = {user for name in sources for (user,) in self._slow_outbox(statement, name, last)}
        return waiting | super()._users_after(sources, last)
