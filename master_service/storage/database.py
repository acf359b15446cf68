"""One SQLite connection, shared by the master's threads, and tables of JSON documents."""

import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

from coded_als.api import Dataset, Job, ModelInfo
from coded_als.base.errors import NotFound, Problem
from coded_als.schema.datasets import FOR_STORING
from common.serving.log import CELLS_BY_NAME, SCHEMA
from master_service.storage.old_notes import with_ids_as_data

# Entry n takes a database from format n to n + 1. A released entry never changes.
_MIGRATIONS = [
    """
    CREATE TABLE datasets (number INTEGER PRIMARY KEY, id TEXT UNIQUE, document TEXT NOT NULL);
    CREATE TABLE models (number INTEGER PRIMARY KEY, id TEXT UNIQUE, document TEXT NOT NULL);
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY, id TEXT UNIQUE, document TEXT NOT NULL,
        idempotency_key TEXT UNIQUE
    );
    CREATE INDEX jobs_by_state ON jobs (json_extract(document, '$.state'));
    CREATE TABLE rounds (
        job TEXT REFERENCES jobs (id) ON DELETE CASCADE, number INTEGER, document TEXT NOT NULL,
        PRIMARY KEY (job, number)
    );
    """,
    # Format 2 also has models as folders of arrays, and datasets with times and item tables.
    """
    CREATE TABLE names (
        kind TEXT NOT NULL, name TEXT NOT NULL, id TEXT NOT NULL, PRIMARY KEY (kind, name)
    );
    """,
    # Format 3 also may have ids of variable length.
    f"""
    {SCHEMA};
    CREATE TABLE event_ids (digest BLOB PRIMARY KEY, time REAL NOT NULL) WITHOUT ROWID;
    CREATE TABLE pruned (name TEXT PRIMARY KEY, position INTEGER NOT NULL);
    CREATE TABLE epochs (id TEXT PRIMARY KEY, ends TEXT);
    CREATE TABLE erasing (user TEXT);
    """,
    # Format 4 also has baskets, experiments, every row, and users' ids as data in messages.
    f"""
    ALTER TABLE events ADD COLUMN basket TEXT;
    {CELLS_BY_NAME};
    CREATE INDEX jobs_by_key ON jobs (json_extract(document, '$.spec.key'));
    CREATE INDEX jobs_by_dataset ON jobs (json_extract(document, '$.spec.dataset'));
    CREATE INDEX jobs_by_name ON jobs (json_extract(document, '$.spec.name'));
    CREATE TABLE experiments (
        key TEXT PRIMARY KEY, name TEXT UNIQUE, model TEXT, share REAL, started REAL, announced INT
    );
    CREATE TABLE experiment_users (
        key TEXT REFERENCES experiments ON DELETE CASCADE, user BLOB, is_other INT, events INT,
        PRIMARY KEY (key, user)
    ) WITHOUT ROWID;
    UPDATE datasets SET document = with_ids_as_data(document);
    UPDATE jobs SET document = with_ids_as_data(document);
    """,
]
FORMAT_VERSION = len(_MIGRATIONS)

_Record = TypeVar("_Record", Dataset, Job, ModelInfo)


class Database:
    """A SQLite connection that threads can share, migrated to the present format on opening."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.lock = threading.RLock()  # while it is held, no other thread reads or writes
        self._connection = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
        self._connection.executescript("PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON;")
        self._connection.create_function("with_ids_as_data", 1, with_ids_as_data)
        [(version,)] = self.query("PRAGMA user_version")
        if version > len(_MIGRATIONS):
            raise Problem(f"{path} has format {version}, from a newer coded-als; upgrade this one")
        for reached, script in enumerate(_MIGRATIONS[version:], version + 1):
            self._connection.executescript(
                f"BEGIN; {script}; PRAGMA user_version = {reached}; COMMIT;"
            )

    def query(self, statement: str, *values: object) -> list[Any]:
        with self.lock:
            return self._connection.execute(statement, values).fetchall()

    def for_each(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        with self.transaction():
            self._connection.executemany(statement, rows)

    @contextmanager
    def connection(self) -> Iterator[sqlite3.Connection]:
        """Yield the connection, for this thread alone."""
        with self.lock:
            yield self._connection

    def rows(self, statement: str) -> Iterator[Any]:
        """Yield a query's rows one at a time. No other thread may use the database meanwhile."""
        yield from self._connection.execute(statement)

    @property
    def in_transaction(self) -> bool:
        return self._connection.in_transaction

    @contextmanager
    def snapshot(self) -> Iterator[Callable[[Path], None]]:
        """Yield a function that copies the database as it is now, however it changes meanwhile."""
        with closing(sqlite3.connect(self._path, isolation_level=None)) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT count(*) FROM sqlite_master").fetchall()  # this fixes the moment

            def copy_to(path: Path) -> None:
                with closing(sqlite3.connect(path, isolation_level=None)) as copy:
                    reader.backup(copy)
                    copy.executescript("PRAGMA journal_mode = DELETE; VACUUM;")  # no deleted rows

            yield copy_to

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def transaction(self, *, synced: bool = True) -> Iterator[None]:
        """Run the block as one transaction, or as part of the one that is open.

        With `synced` false a power cut may lose it, which is acceptable for a job's progress.
        """
        with self.lock:
            if self._connection.in_transaction:
                yield
                return
            self.query(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
            self.query("BEGIN IMMEDIATE")
            with self._connection:
                yield


class Table(Generic[_Record]):
    """Documents of one kind, in the order of their arrival."""

    def __init__(self, database: Database, noun: str, kind: type[_Record]) -> None:
        self.database = database
        self.noun, self._table = noun, f"{noun}s"
        self._kind: type[_Record] = kind

    def put(self, record: _Record) -> None:
        """Insert a record, or replace the one with its id."""
        with self.database.transaction():
            self.database.query(
                f"INSERT INTO {self._table} (id, document) VALUES (?, ?) "
                "ON CONFLICT (id) DO UPDATE SET document = excluded.document",
                record.id,
                record.model_dump_json(context=FOR_STORING),
            )

    def get(self, record_id: str) -> _Record:
        """Return the record with this id, or raise `NotFound`."""
        for record in self.select("WHERE id = ?", record_id):
            return record
        raise NotFound(f"there is no {self.noun} {record_id!r}; GET /v1/{self._table} lists them")

    def delete(self, record_id: str) -> None:
        with self.database.transaction():
            self.get(record_id)
            self.database.query(f"DELETE FROM {self._table} WHERE id = ?", record_id)

    def newest(self, limit: int, offset: int) -> list[_Record]:
        return self.select("ORDER BY number DESC LIMIT ? OFFSET ?", limit, offset)

    def all(self) -> list[_Record]:
        """Return every record, newest first."""
        return self.select("ORDER BY number DESC")

    def ids(self) -> set[str]:
        return {record_id for (record_id,) in self.database.query(f"SELECT id FROM {self._table}")}

    def count(self) -> int:
        return int(self.database.query(f"SELECT count(*) FROM {self._table}")[0][0])

    def select(self, clause: str, *values: object) -> list[_Record]:
        """Return the records that a SQL clause, such as `WHERE id = ?`, picks."""
        rows = self.database.query(f"SELECT document FROM {self._table} {clause}", *values)
        return [self._kind.model_validate_json(document) for (document,) in rows]
