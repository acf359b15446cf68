"""A replica's copy of the master's log."""

import sqlite3
from collections.abc import Mapping
from pathlib import Path

from common.serving.log import (
    CELLS_BY_NAME,
    ENDS,
    SCHEMA,
    TABLES,
    Cursor,
    Feed,
    compact,
    delete_events,
    purge,
    set_up,
)


class LogCopy:
    """Its rows and its cursor are committed together."""

    def __init__(self, path: Path) -> None:
        self.name, self._connection = path.name, sqlite3.connect(path)
        # A power cut may lose the last rows, which are then fetched again.
        self._connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
        if not self._connection.execute("SELECT 1 FROM sqlite_master").fetchall():
            self._connection.executescript(
                f"BEGIN; {SCHEMA}; CREATE TABLE state (key TEXT PRIMARY KEY, value); COMMIT"
            )
        set_up(self._connection)
        self._connection.execute(CELLS_BY_NAME)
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

    def forget(self, pruned: Mapping[str, int], free: int) -> None:
        """Delete the events that the master has pruned, and leave no trace of erased ones."""
        has_shrunk = False
        for name, position in pruned.items():
            if self._state.get(key := f"pruned {name}") != position:
                while delete_events(self._connection, name, position, free):
                    pass
                with self._connection:
                    self._note(key, position)
                self._state[key], has_shrunk = position, True
        if (erased := self.cursor().erased) != self._state.get("purged", 0):
            purge(self._connection)
            with self._connection:
                self._note("purged", erased)
            self._state["purged"] = erased
        elif has_shrunk:
            compact(self._connection, free)

    def close(self) -> None:
        self._connection.close()

    def _note(self, key: str, value: object) -> None:
        if self._state.get(key) != value:
            self._connection.execute("REPLACE INTO state VALUES (?, ?)", (key, value))
