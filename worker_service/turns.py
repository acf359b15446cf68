"""Lets the tasks of several jobs take turns at a worker's cores, a panel of rows at a time.

The turn goes to the slot that has used the least time lately. So a short job's task starts within
milliseconds beside a long job's, and two long jobs get half the time each.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_HALF_LIFE_SECONDS = 2.0  # of a slot's past use
# A slot keeps the turn until it has used this many seconds more than another, since every switch
# empties the processor's caches.
_LEAD_SECONDS = 0.05


@dataclass(eq=False)
class Usage:
    """One slot's use of the cores. Its tasks run one after another, since they share buffers."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    _seconds: float = 0.0
    _as_of: float = 0.0

    def lately(self, now: float) -> float:
        return float(self._seconds * 0.5 ** (max(0, now - self._as_of) / _HALF_LIFE_SECONDS))

    def add(self, seconds: float, now: float) -> None:
        self._seconds, self._as_of = self.lately(now) + seconds, now


class Turns:
    """Knows whose turn it is. Any thread may call."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[Usage] = []
        self._holder: Usage | None = None
        self._since = 0.0

    @contextmanager
    def taken(self, usage: Usage) -> Iterator[None]:
        with usage.lock:
            with self._changed:
                self._wait(usage)
            try:
                yield
            finally:
                with self._changed:
                    self._hand_on(usage)

    def offer(self, usage: Usage) -> float:
        """Let a slot that has used less time go first, and return the seconds spent waiting."""
        if self._holder is usage and not self._waiting:
            return 0
        with self._changed:
            now = time.monotonic()
            if self._holder is not usage:  # another thread of this task has given it away
                self._changed.wait_for(lambda: self._holder is usage)
                return 0
            least = min((other.lately(now) for other in self._waiting), default=float("inf"))
            if usage.lately(now) + now - self._since < least + _LEAD_SECONDS:
                return 0
            self._hand_on(usage)
            self._wait(usage)
            return time.monotonic() - now

    def _wait(self, usage: Usage) -> None:
        if self._holder is None:
            self._holder = usage
        else:
            self._waiting.append(usage)
            self._changed.wait_for(lambda: self._holder is usage)
        self._since = time.monotonic()

    def _hand_on(self, usage: Usage) -> None:
        now = time.monotonic()
        usage.add(now - self._since, now)
        self._holder = min(self._waiting, key=lambda other: other.lately(now), default=None)
        if self._holder:
            self._waiting.remove(self._holder)
            self._changed.notify_all()
