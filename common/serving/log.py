"""The log of what serving depends on: its tables, how they are read, and how they are passed on.

The master writes the log into its database, and each replica keeps a copy. Every row has a
position, which only ever grows, so a follower asks for the rows after the last that it has.
"""

import heapq
import itertools
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field

from coded_als.recommenders.events import Event
from common.serving.admission import EventRules
from common.serving.splits import Split

# This is part of the data folder's format 3, so a change needs a migration of its own.
SCHEMA = """
CREATE TABLE events (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL, user TEXT NOT NULL, item TEXT NOT NULL, value REAL, time REAL
);
CREATE INDEX events_by_user ON events (name, user);
CREATE TABLE cells (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL, item TEXT NOT NULL, heading TEXT NOT NULL, text TEXT,
    UNIQUE (name, item, heading) ON CONFLICT REPLACE
);
CREATE TABLE erased (position INTEGER PRIMARY KEY AUTOINCREMENT, event INTEGER);
CREATE TRIGGER erase AFTER INSERT ON erased BEGIN DELETE FROM events WHERE position = new.event; END
"""
CELLS_BY_NAME = "CREATE INDEX IF NOT EXISTS cells_by_name ON cells (name)"
TABLES = "events", "cells", "erased"
ENDS = f"SELECT name, seq FROM sqlite_sequence WHERE name IN {TABLES}"  # each one's last position
FEED_PATH, MODELS_PATH = "/v1/replication/changes", "/v1/replication/models"
PAGE_ROWS = 10_000
_FEED_ROWS = {"events": 5000, "cells": 2000, "erased": 20_000}  # each about a megabyte at most
# Replicas need no baskets, and those of earlier releases take exactly these columns.
_FEED_COLUMNS = {"events": "position, name, user, item, value, time"}
_JOURNAL_BYTES = 1 << 20  # to which the write-ahead log is cut back

Cell = tuple[int, str, str, str | None]  # a position in the log, an item, a column and its text


@dataclass(frozen=True)
class ServedVersion:
    """A model as it is served: which files, and which part of the log applies to them."""

    model: str
    revision: str  # of its files, which an erasure rewrites
    created: float
    dataset_name: str = ""  # whose events and cells reach it
    events_until: int = 0
    cells_until: int = 0
    duplicates: str = "last"
    # A candidate also heeds what is sent to its own name, none of which it was trained on.
    candidate_name: str = ""

    @cached_property
    def sources(self) -> dict[str, int]:
        """The names whose changes reach it, each with the position of its last trained event."""
        own = {self.candidate_name: 0} if self.candidate_name else {}
        return {self.dataset_name: self.events_until} | own if self.dataset_name else {}


# By the name or the id that requests give. Replicas of release 0.3 know the field by its alias.
Versions = Annotated[dict[str, ServedVersion], Field(alias="editions")]


class Cursor(BaseModel):
    """How far a replica has followed the log."""

    epoch: str = ""  # the run of the master that it last heard from
    events: int = 0
    cells: int = 0
    erased: int = 0
    behind: str = ""  # the ids of the models that it serves for want of newer ones, with commas


class Feed(BaseModel, validate_by_name=True, serialize_by_alias=True):
    """What the master tells a replica."""

    epoch: str
    starts_anew: bool  # the cursor was of another log, so the rows are this one's first
    rows: dict[str, list[Any]]  # by table
    has_more: bool
    versions: Versions
    pruned: dict[str, int]  # by a dataset's name, the position up to which its events are gone
    revisions: dict[str, str] = Field(default_factory=dict)  # of the cursor's `behind`
    rules: dict[str, EventRules] = Field(default_factory=dict)  # by a served dataset's name
    splits: dict[str, Split] = Field(default_factory=dict)  # by the name with the experiment


def rows_after(cursor: Cursor, query: Callable[..., list[Any]]) -> tuple[dict[str, Any], bool]:
    """Return a page of each table's rows after a cursor, and whether there are more."""
    rows = {
        table: query(
            f"SELECT {_FEED_COLUMNS.get(table, '*')} FROM {table} WHERE position > ? "
            f"ORDER BY position LIMIT {most}",
            getattr(cursor, table),
        )
        for table, most in _FEED_ROWS.items()
    }
    return rows, any(len(rows[table]) == most for table, most in _FEED_ROWS.items())


def set_up(connection: sqlite3.Connection) -> None:
    """Have a database that holds the log give back room, and take any that it needs beside it."""
    # SQLite would put temporary files in /tmp, which in a container is small, or memory.
    [(_, _, file), *_] = connection.execute("PRAGMA database_list").fetchall()
    folder = str(Path(file).parent).replace("'", "''")
    connection.execute(f"PRAGMA temp_store_directory = '{folder}'")
    connection.execute(f"PRAGMA journal_size_limit = {_JOURNAL_BYTES}")


def delete_events(connection: sqlite3.Connection, name: str, until: int, free: int) -> bool:
    """Delete some of a name's events up to a position, and return whether there may be more.

    Each row can put two pages into the write-ahead log, so few go at once if few bytes are `free`.
    """
    most = min(max(free // 20_000, 20), 20_000)
    chosen = "SELECT position FROM events WHERE name = ? AND +position <= ? LIMIT ?"
    with connection:
        done = connection.execute(
            f"DELETE FROM events WHERE position IN ({chosen})", (name, until, most)
        )
    connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
    return done.rowcount == most


def compact(connection: sqlite3.Connection, free: int) -> None:
    """Shrink a database of which a quarter is unused, if the `free` bytes allow it."""
    size, pages, unused = (
        connection.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_size", "page_count", "freelist_count")
    )
    if unused > max(pages / 4, 64) and free > 2.2 * size * (pages - unused):
        with suppress(sqlite3.OperationalError):  # the unused pages still take new rows
            purge(connection)


def purge(connection: sqlite3.Connection) -> None:
    """Rewrite a database, since its free pages and its write-ahead log keep deleted rows."""
    connection.execute("VACUUM")
    is_busy, _, _ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
    if is_busy:
        raise sqlite3.OperationalError("another program is reading the database")


class Reader:
    """A connection that threads take turns at."""

    def __init__(self, path: Path) -> None:
        address = f"{path.absolute().as_uri()}?mode=rw"  # which never creates the file
        self._connection = sqlite3.connect(address, uri=True, check_same_thread=False)
        self._lock = threading.Lock()

    def __call__(self, statement: str, *values: object) -> list[Any]:
        with self._lock:
            return self._connection.execute(statement, values).fetchall()

    def close(self) -> None:
        self._connection.close()


class LogReader:
    """Reads the log for requests. It never waits for the writer, and any thread may use it."""

    def __init__(self, path: Path) -> None:
        # The event loop has a connection for itself, so that no long query holds it up.
        self._quick, self._slow = Reader(path), Reader(path)

    def last_cell(self) -> int:
        return int(dict(self._slow(ENDS)).get("cells", 0))

    def last_event(self, sources: Mapping[str, int], user: str) -> int:
        """Return the position of a user's last event after those in `sources`, or 0."""
        statement, last = "SELECT max(position) FROM events WHERE name = ? AND user = ?", 0
        for name, after in sources.items():
            if (position := self._quick(statement, name, user)[0][0] or 0) > after:
                last = max(last, position)
        return last

    def events(self, sources: Mapping[str, int], user: str) -> list[Event]:
        statement = (
            "SELECT position, item, value, time FROM events "
            "WHERE name = ? AND user = ? AND position > ?"
        )
        found = (self._slow(statement, name, user, after) for name, after in sources.items())
        return [row[1:] for row in sorted(itertools.chain(*found))]

    def users(self, sources: Mapping[str, int]) -> Iterator[list[str]]:
        """Yield the users who have later events, a page at a time."""
        page = [""]
        while page := sorted(self._users_after(sources, page[-1]))[:PAGE_ROWS]:
            yield page

    def _users_after(self, sources: Mapping[str, int], last: str) -> set[str]:
        statement = (
            "SELECT DISTINCT user FROM events WHERE name = ? AND user > ? AND +position > ? "
            f"ORDER BY user LIMIT {PAGE_ROWS}"
        )
        found = (self._slow(statement, name, last, after) for name, after in sources.items())
        return {user for rows in found for (user,) in rows}

    def cells(self, names: Iterable[str], after: int = 0) -> Iterator[Cell]:
        """Yield the cells that were set after a position, in that order."""
        return heapq.merge(*(self._cells(name, after) for name in names))

    def _cells(self, name: str, after: int) -> Iterator[Cell]:
        statement = (
            "SELECT position, item, heading, text FROM cells WHERE name = ? AND position > ? "
            f"ORDER BY position LIMIT {PAGE_ROWS}"
        )
        while page := self._slow(statement, name, after):
            yield from page
            after = page[-1][0]

    def columns(self, name: str) -> set[str]:
        statement = "SELECT DISTINCT heading FROM cells WHERE name = ?"
        return {column for (column,) in self._slow(statement, name)}
