"""Reads the live events of a name that its dataset has not taken in yet."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.texts import id_array

_COLUMNS = pl.Schema(
    {"user": pl.String, "item": pl.String, "value": pl.Float64, "time": pl.Float64}
    | {"basket": pl.String}
)
_BATCH_ROWS = 50_000
_BETWEEN = "position > ? AND position <= ?"


@dataclass(frozen=True)
class Backlog:
    """The stored events of a name between two positions of the log."""

    database: Path
    name: str
    after: int
    until: int

    def batches(self) -> Iterator[pl.DataFrame]:
        """Yield all the events in the order of their arrival."""
        # `+name` keeps SQLite off the index of names, so that it scans by position.
        for rows in self._select(", ".join(_COLUMNS), "+name = ? ORDER BY position"):
            yield pl.DataFrame(rows, _COLUMNS, orient="row")

    def of_users(self, users: Sequence[str]) -> pl.DataFrame:
        """Return these users' events, each user's in the order of their arrival."""
        clause = "name = ? AND user IN (SELECT value FROM json_each(?)) ORDER BY user, position"
        batches = self._select(", ".join(_COLUMNS), clause, json.dumps(list(users)))
        frames = (pl.DataFrame(rows, _COLUMNS, orient="row") for rows in batches)
        return pl.concat([_COLUMNS.to_frame(), *frames])

    def extent(self) -> tuple[int, int]:
        """Return how many users have events, and the most that one user has."""
        users = most = 0
        for rows in self._select("count(*)", "name = ? GROUP BY user"):
            users, most = users + len(rows), max(most, *max(rows))
        return users, most

    def counts(self) -> tuple[Array, Array]:
        """Return the users who have events, and how many each has."""
        users, counts = list[str](), list[int]()
        for rows in self._select("user, count(*)", "name = ? GROUP BY user"):
            users += (user for user, _ in rows)
            counts += (count for _, count in rows)
        return id_array(users), np.array(counts, int)

    def _select(self, columns: str, clause: str, *values: object) -> Iterator[list[Any]]:
        statement = f"SELECT {columns} FROM events WHERE {_BETWEEN} AND {clause}"
        with closing(sqlite3.connect(self.database)) as connection:
            found = connection.execute(statement, (self.after, self.until, self.name, *values))
            while rows := found.fetchmany(_BATCH_ROWS):
                yield rows
