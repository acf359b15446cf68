"""What the master knows of one worker process."""

import asyncio
import math
import time
from collections import deque
from dataclasses import dataclass

from coded_als import api
from common.messages import Health
from master_service.cluster.link import Unreachable

_ENOUGH_TO_CLOCK = 1e7  # multiplications; a smaller task measures overhead


@dataclass
class Standing:
    """Whether a worker has been late with its blocks. Probes cannot tell: they need no computing.

    A slow worker is given a spare copy of a block now and then, ever more rarely, and has
    recovered once it answers one in time.
    """

    strikes: int = 0
    _rounds_to_trial: int = 0

    @property
    def slow(self) -> bool:
        return self.strikes > 0

    def was_late(self) -> None:
        self._rounds_to_trial = 2 ** min(self.strikes, 5)
        self.strikes += 1

    def was_in_time(self) -> None:
        self.strikes = 0

    def is_due_a_trial(self) -> bool:
        """Asked once in each round."""
        self._rounds_to_trial -= 1
        return self.slow and self._rounds_to_trial < 0


class Worker:
    """It is *alive* while it answers probes, *silent* once one times out, and *lost* when it
    refuses them or has been silent too long. A silent worker is a straggler, not a failure.
    """

    def __init__(self, address: str, timeout: float, ban: float) -> None:
        self.address = address
        self.health: Health | None = None
        self.error: str | None = "not probed yet"
        self.seats: set[str] = set()
        self.paces: deque[float] = deque(maxlen=20)  # seconds for one multiplication
        self.answers = api.AnswerCounts()
        self.standing = Standing()
        self._timeout, self._ban = timeout, ban
        self._banned_until = -math.inf
        self._latency: float | None = None
        self._lost_at = -math.inf
        self._news = asyncio.Event()

    @property
    def alive(self) -> bool:
        return self.error is None

    @property
    def lost(self) -> bool:
        return not self.alive and time.monotonic() >= self._lost_at

    @property
    def is_shunned(self) -> bool:
        """Then it is not the first to be asked for a block."""
        return not self.alive or self.standing.slow

    @property
    def is_set_aside(self) -> bool:
        return time.monotonic() < self._banned_until

    def heard(self, health: Health, latency: float) -> None:
        self.health, self._latency = health, latency
        if not self.is_set_aside:
            self.error, self._lost_at = None, time.monotonic() + self._timeout
            self._news.set()

    def set_aside(self, fault: str) -> None:
        """Lost for a while, unless it is restarted."""
        if not self.is_set_aside:
            self.failed(f"set aside for {self._ban:g} s: {fault}")
            self._banned_until = time.monotonic() + self._ban

    def clocked(self, multiplications: float, seconds: float) -> None:
        if multiplications >= _ENOUGH_TO_CLOCK:
            self.paces.append(seconds / multiplications)

    def fell_silent(self) -> None:
        if not self.is_set_aside:
            self.error = "it does not answer its health probe"
            self._news.clear()

    def failed(self, reason: str) -> None:
        self.error, self._lost_at = reason, -math.inf
        self._news.set()

    async def reachable(self) -> None:
        """Waits while it is silent: requests would only pile up in its accept queue."""
        await self._news.wait()
        if self.error:
            raise Unreachable(self.error)

    def describe(self) -> api.Worker:
        return api.Worker(
            address=self.address,
            alive=self.alive,
            error=self.error,
            answers=self.answers,
            latency_seconds=self._latency,
            **(self.health.model_dump() if self.health else {}),
        )
