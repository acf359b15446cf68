"""The running experiments, and each one's count of events for each of its users."""

import time
import uuid
from collections import Counter
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from coded_als.base.errors import NotFound
from coded_als.evaluation.sequential import Sums
from common.serving.admission import Checked
from common.serving.log import Reader
from common.serving.splits import Exposed, Split, user_digest
from master_service.storage.database import Database

_ADD = """
INSERT INTO experiment_users VALUES (?, ?, ?, ?)
ON CONFLICT DO UPDATE SET events = events + excluded.events WHERE excluded.events
"""


class Running(NamedTuple):
    """A row of the table `experiments`."""

    key: str
    name: str
    model: str  # an id or a name
    share: float
    started: float
    announced: bool  # whether a winner has been logged

    @property
    def split(self) -> Split:
        return Split(self.key, self.share)


class Experiments:
    """Events are counted as they are stored, so that `prune` may delete them."""

    def __init__(self, database: Database, reader: Reader) -> None:
        self._database, self._read = database, reader
        self.running: dict[str, Running] = {}  # by name; a copy, so that a lookup never blocks
        self.reread()

    def reread(self) -> None:
        rows = map(Running._make, self._database.query("SELECT * FROM experiments ORDER BY name"))
        self.running = {each.name: each for each in rows}

    def get(self, name: str) -> Running:
        if found := self.running.get(name):
            return found
        raise NotFound(f"no experiment runs under the name {name!r:.80}; PUT starts one")

    def start(self, name: str, model: str, share: float) -> None:
        """Replace any other experiment of the name. The caller must be `renaming`."""
        if (old := self.running.get(name)) and (old.model, old.share) == (model, share):
            return
        self.stop(name)
        row = Running(uuid.uuid4().hex, name, model, share, time.time(), announced=False)
        self._database.query("INSERT INTO experiments VALUES (?, ?, ?, ?, ?, ?)", *row)

    def stop(self, name: str) -> None:
        self._database.query("DELETE FROM experiments WHERE name = ?", name)

    def announce(self, experiment: Running) -> bool:
        """Return true the first time that it is called for an experiment."""
        statement = (
            "UPDATE experiments SET announced = 1 WHERE key = ? AND NOT announced RETURNING 1"
        )
        with self._database.lock:
            is_first = bool(self._database.query(statement, experiment.key))
            self.reread()
        return is_first

    def add_users(self, exposed: Exposed) -> None:
        """Count these users in, but none who has been erased since they asked."""
        with self._database.transaction(synced=False):
            splits = {each.key: each.split for each in self.running.values()}
            users = ((key, bytes.fromhex(user), at) for key, user, at in exposed.users)
            rows = [(k, u, splits[k].is_other(u), at) for k, u, at in users if k in splits]
            if not rows:
                return
            # With a statement for each row, this thread would keep taking the GIL from requests.
            values = ", ".join(["(?, ?, ?, ?)"] * len(rows))
            self._database.query(
                "INSERT OR IGNORE INTO experiment_users "
                f"SELECT column1, column2, column3, 0 FROM (VALUES {values}) WHERE NOT EXISTS "
                "(SELECT 1 FROM event_ids WHERE digest = column2 AND time >= column4)",
                *chain.from_iterable(rows),
            )

    def add_events(self, experiment: Running, events: Iterable[Checked]) -> None:
        taken = Counter(e.user for e in events if e.value > 0 and e.time >= int(experiment.started))
        users, split = ((user_digest(user), n) for user, n in taken.items()), experiment.split
        self._database.for_each(_ADD, [(split.key, u, split.is_other(u), n) for u, n in users])

    def erase(self, users: Iterable[str]) -> None:
        rows = [(e.key, user_digest(user)) for user in users for e in self.running.values()]
        self._database.for_each("DELETE FROM experiment_users WHERE key = ? AND user = ?", rows)

    def sums(self, experiment: Running) -> list[tuple[Sums, int]]:
        """Return for each arm its sums, and how many of its users took anything."""
        statement = (
            "SELECT is_other, count(*), sum(events), total(events * events), sum(events > 0) "
            "FROM experiment_users WHERE key = ? GROUP BY is_other"
        )
        found = {row[0]: (Sums(*row[1:4]), row[4]) for row in self._read(statement, experiment.key)}
        return [found.get(arm, (Sums(0, 0, 0), 0)) for arm in (0, 1)]
