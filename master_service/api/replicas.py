"""What the replicas say of themselves when they ask for news."""

import threading
import time
from collections.abc import MutableMapping
from contextlib import suppress

from cachetools import TTLCache
from pydantic import ValidationError

from coded_als.api import Replica


class Replicas:
    def __init__(self) -> None:
        self._heard: MutableMapping[str, tuple[Replica, float]] = TTLCache(1000, ttl=3600)
        self._lock = threading.Lock()

    def hear(self, status: str) -> None:
        """Take a `Replica` in JSON. One of an earlier release sends none."""
        with suppress(ValidationError), self._lock:
            replica = Replica.model_validate_json(status)
            self._heard[replica.name] = replica, time.monotonic()

    def all(self) -> list[Replica]:
        with self._lock:
            heard = sorted(self._heard.items())
        return [
            replica.model_copy(update={"lag_seconds": replica.lag_seconds + time.monotonic() - at})
            for _, (replica, at) in heard
        ]
