"""The master's side of the log: what it tells replicas, and what it prunes."""

import json
import time
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from common.serving.log import (
    ENDS,
    TABLES,
    Cursor,
    Feed,
    LogReader,
    ServedVersion,
    compact,
    delete_events,
    rows_after,
)
from common.serving.splits import user_digest
from master_service.storage.database import Database
from master_service.storage.disk import Disk

_ID_SECONDS = 30 * 86_400  # how long an event's id is remembered at least


class Log:
    """The events, item changes and erasures in the master's database.

    Each run of the master is an epoch, and the next run notes where the log then ended. A replica
    whose cursor is beyond its epoch's end has rows that the master has lost, as when an older copy
    of the data folder is put back. It must copy the log anew.
    """

    def __init__(self, database: Database, path: Path, disk: Disk) -> None:
        self._database, self.reader, self._disk = database, LogReader(path), disk
        self._epoch = ""

    def ends(self) -> dict[str, int]:
        """Return the last position in each table."""
        return dict.fromkeys(TABLES, 0) | dict(self._database.query(ENDS))

    def count(self, name: str, after: int) -> int:
        # `+name` keeps SQLite off the index of names, so that it scans by position.
        statement = "SELECT count(*) FROM events WHERE position > ? AND +name = ?"
        return int(self._database.query(statement, after, name)[0][0])

    def pruned(self) -> dict[str, int]:
        """Return for each name the position up to which its events are deleted."""
        return dict(self._database.query("SELECT name, position FROM pruned"))

    def note_erased(self, users: Iterable[str]) -> None:
        """Remember when users were erased, since a replica may still hold earlier events of theirs.

        They are kept as events' ids are: as hashes, under a name that no dataset can have.
        """
        rows = [(user_digest(user), time.time()) for user in users]
        self._database.for_each("REPLACE INTO event_ids VALUES (?, ?)", rows)

    def erased_at(self, user: str) -> float:
        """Return when a user was last erased, or 0."""
        statement = "SELECT max(time) FROM event_ids WHERE digest = ?"
        return self._database.query(statement, user_digest(user))[0][0] or 0

    def begin_epoch(self) -> None:
        """Begin this run's epoch. It must precede every change to the log, and every feed."""
        if not self._epoch:
            epoch = uuid.uuid4().hex
            with self._database.transaction():
                statement = "UPDATE epochs SET ends = ? WHERE ends IS NULL"
                self._database.query(statement, json.dumps(self.ends()))
                self._database.query("INSERT INTO epochs VALUES (?, NULL)", epoch)
            self._epoch = epoch

    def disown_followers(self) -> None:
        """Make every replica copy the log anew."""
        self._database.query("DELETE FROM epochs")
        self._epoch = ""

    def feed(self, cursor: Cursor, versions: Mapping[str, ServedVersion]) -> Feed:
        """Return what comes after a replica's cursor. The caller holds the database's lock."""
        self.begin_epoch()
        query = self._database.query
        epochs = query("SELECT ends FROM epochs WHERE id = ?", cursor.epoch)
        ends = json.loads(epochs[0][0]) if epochs and epochs[0][0] else self.ends()
        is_ours = bool(epochs) and all(getattr(cursor, table) <= ends[table] for table in TABLES)
        rows, has_more = rows_after(cursor if is_ours else Cursor(), query)
        return Feed(
            epoch=self._epoch,
            starts_anew=not is_ours,
            rows=rows,
            has_more=has_more,
            versions=dict(versions),
            pruned=self.pruned(),
        )

    def give_up(self, needed: Mapping[str, int]) -> None:
        """Mark each name's events as pruned up to its position in `needed`.

        A name that is absent there loses all its events and cells.
        """
        query, end = self._database.query, self.ends()["events"]
        with self._database.transaction():
            for (name,) in query("SELECT DISTINCT name FROM events"):
                query(
                    "INSERT INTO pruned VALUES (?, ?) ON CONFLICT (name) "
                    "DO UPDATE SET position = max(position, excluded.position)",
                    name,
                    needed.get(name, end),
                )
            for (name,) in query("SELECT DISTINCT name FROM cells"):
                if name not in needed:
                    query("DELETE FROM cells WHERE name = ?", name)
                    self.disown_followers()

    def sweep(self) -> None:
        """Delete the pruned events and old ids, and give their room back. Writes go on between."""
        for name, position in self.pruned().items():
            has_more = True
            while has_more:
                with self._database.connection() as connection:
                    has_more = delete_events(connection, name, position, self._disk.free)
        self._database.query("DELETE FROM event_ids WHERE time < ?", time.time() - _ID_SECONDS)
        with self._database.connection() as connection:
            compact(connection, self._disk.free)
