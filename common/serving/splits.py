"""Which arm of an experiment a user is in, and which users have asked under one."""

import asyncio
import hashlib
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from pydantic import BaseModel, Field

from common.serving.admission import digest_of

EXPOSURES_PATH = "/v1/replication/exposures"
_MOST_WAITING, _PAGE = 200_000, 5000  # users, who are forgotten if the master stays away
_SEND_SECONDS = 0.5


def other_arm(name: str) -> str:
    """Return what a store calls the other model of this name's experiment. No name has a slash."""
    return f"{name}/experiment"


def user_digest(user: str) -> bytes:
    """Return what stands for a user in an experiment's records, and in those of erasures."""
    return digest_of("", user)


@dataclass(frozen=True)
class Split:
    """All that it takes to find a user's arm, so that replicas agree without asking."""

    key: str  # random, and also the experiment's id
    share: float

    def is_other(self, user: bytes) -> bool:
        mixed = hashlib.blake2b(user, digest_size=8, key=self.key.encode()).digest()
        return int.from_bytes(mixed) < self.share * 2**64


class Exposed(BaseModel):
    """Users who have asked for a list: each as the experiment's key, their digest, and the time."""

    users: list[tuple[str, str, float]] = Field(max_length=_PAGE)


class Exposures:
    """Gathers the users who ask, so that no request waits for them to be stored."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[str, bytes], float] = {}

    def note(self, split: Split, user: bytes) -> None:
        if len(self._waiting) < _MOST_WAITING:
            self._waiting[split.key, user] = time.time()

    async def send(self, store: Callable[[Exposed], Awaitable[object]]) -> None:
        """Have the users stored. If that fails, they wait for the next time."""
        waiting = list(self._waiting.copy().items())
        for start in range(0, len(waiting), _PAGE):
            page = waiting[start : start + _PAGE]
            await store(Exposed(users=[(key, user.hex(), at) for (key, user), at in page]))
            for entry, _ in page:
                self._waiting.pop(entry, None)

    async def keep_sending(self, store: Callable[[Exposed], Awaitable[object]]) -> None:
        while True:
            await asyncio.sleep(_SEND_SECONDS)
            with suppress(Exception):  # the master is away, or its disk is full
                await self.send(store)
