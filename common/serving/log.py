"""The log of what serving depends on: its tables, how they are read, and how they are passed on.

The master writes the log into its database, and each replica keeps a copy. Every row has a
position, which only ever grows, so a follower asks for the rows after the last that it has.
"""

import sqlite3
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field

from coded_als.recommenders.events import Event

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
TABLES = "events", "cells", "erased"
ENDS = f"SELECT name, seq FROM sqlite_sequence WHERE name IN {TABLES}"  # each one's last position
FEED_PATH, MODELS_PATH = "/v1/replication/changes", "/v1/replication/models"
_PAGE_ROWS = 10_000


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


# By the name or the id that requests give. Replicas of release 0.3 know the field by its alias.
Versions = Annotated[dict[str, ServedVersion], Field(alias="editions")]


class Cursor(BaseModel):
    """How far a replica has followed the log."""

    epoch: str = ""  # the run of the master that it last heard from
    events: int = 0
    cells: int = 0
    erased: int = 0


class Feed(BaseModel, validate_by_name=True, serialize_by_alias=True):
    """What the master tells a replica."""

    epoch: str
    starts_anew: bool  # the cursor was of another log, so the rows are this one's first
    rows: dict[str, list[Any]]  # by table
    has_more: bool
    versions: Versions
    pruned: dict[str, int]  # by a dataset's name, the position up to which its events are gone


def purge(connection: sqlite3.Connection) -> None:
    """Rewrite a database, since its free pages and its write-ahead log keep deleted rows."""
    # SQLite would make its copy in /tmp, which in a container is memory.
    [(_, _, file), *_] = connection.execute("PRAGMA database_list").fetchall()
    folder = str(Path(file).parent).replace("'", "''")
    connection.execute(f"PRAGMA temp_store_directory = '{folder}'")
    connection.execute("VACUUM")
    is_busy, _, _ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
    if is_busy:
        raise sqlite3.OperationalError("another program is reading the database")


class _Reader:
    """A connection that threads take turns at."""

    def __init__(self, path: Path) -> None:
        address = f"{path.absolute().as_uri()}?mode=rw"  # which never creates the file
        self._connection = sqlite3.connect(address, uri=True, check_same_thread=False)
        self._lock = threading.Lock()

    def __call__(self, statement: str, *values: object) -> list[Any]:
        with self._lock:
            return self._connection.execute(statement, values).fetchall()


class LogReader:
    """Reads the log for requests. It never waits for the writer, and any thread may use it."""

    def __init__(self, path: Path) -> None:
        # The event loop has a connection for itself, so that no long query holds it up.
        self._quick, self._slow = _Reader(path), _Reader(path)
        self.last_cell = 0
        self.look_again()

    def look_again(self) -> None:
        """Notice changed cells. Requests go by `last_cell`, which spares each a query."""
        self.last_cell = dict(self._quick(ENDS)).get("cells", 0)

    def last_event(self, name: str, user: str) -> int:
        """Return the position of a user's last event, or 0."""
        statement = "SELECT max(position) FROM events WHERE name = ? AND user = ?"
        return self._quick(statement, name, user)[0][0] or 0

    def events(self, name: str, user: str, after: int) -> list[Event]:
        return self._slow(
            "SELECT item, value, time FROM events WHERE name = ? AND user = ? AND position > ? "
            "ORDER BY position",
            name,
            user,
            after,
        )

    def users(self, name: str, after: int) -> Iterator[list[str]]:
        """Yield the users who have events after this position, a page at a time."""
        statement = (
            "SELECT DISTINCT user FROM events WHERE name = ? AND user > ? AND +position > ? "
            f"ORDER BY user LIMIT {_PAGE_ROWS}"
        )
        page = [""]
        while page := [user for (user,) in self._slow(statement, name, page[-1], after)]:
            yield page

    def cells(self, name: str, after: int) -> Iterator[tuple[int, str, str, str | None]]:
        """Yield the position, item, column and text of each cell that was set after a position."""
        statement = (
            "SELECT position, item, heading, text FROM cells WHERE +name = ? AND position > ? "
            f"ORDER BY position LIMIT {_PAGE_ROWS}"
        )
        while page := self._slow(statement, name, after):
            yield from page
            after = page[-1][0]
