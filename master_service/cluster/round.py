"""The round: fan out, wait until the answers are enough, cancel the rest."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from common.arrays import Array
from common.messages import Effort
from master_service.cluster.link import WorkerError
from master_service.cluster.seats import Ask, Traffic

_Result = TypeVar("_Result", covariant=True)
_LOOK_AGAIN_SECONDS = 0.1  # for workers that probes have given up on meanwhile


@dataclass
class Attempt:
    """What became of an ask. Times count from the round's start."""

    ask: Ask
    asked: float
    ended: float | None = None
    result: Array | None = None
    effort: Effort | None = None
    error: WorkerError | None = None

    @property
    def awaited(self) -> bool:
        """Still out, with a worker that may yet answer."""
        return self.ended is None and not self.ask.seat.worker.lost


class Demand(Protocol[_Result]):
    """What a round is for. A scheme decides whom to ask and when it has enough."""

    @property
    def threshold(self) -> int: ...

    def next_asks(self, attempts: Sequence[Attempt], now: float) -> tuple[Sequence[Ask], float]:
        """What to send now, and in how many seconds to be asked again if nothing happens."""

    def is_met(self, attempts: Sequence[Attempt]) -> bool: ...

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool: ...

    def combine(self, attempts: Sequence[Attempt]) -> _Result | None:
        """The round's result, off the event loop; or None, with the wrong answers marked."""


@dataclass
class Outcome:
    started: float = field(default_factory=time.monotonic)
    seconds: float = 0.0
    met: bool = False
    attempts: list[Attempt] = field(default_factory=list)
    traffic: Traffic = field(default_factory=Traffic)


async def run_round(demand: Demand[object]) -> Outcome:
    outcome = Outcome()
    requests: list[asyncio.Task[None]] = []
    news = asyncio.Event()

    def now() -> float:
        return time.monotonic() - outcome.started

    async def request(attempt: Attempt) -> None:
        try:
            attempt.effort, attempt.result = await attempt.ask.seat.answer(
                attempt.ask, outcome.traffic
            )
        except WorkerError as error:
            attempt.error = error
        attempt.ended = now()
        news.set()

    async with asyncio.TaskGroup() as group:
        while not (met := demand.is_met(outcome.attempts)):
            asks, patience = demand.next_asks(outcome.attempts, now())
            for ask in asks:
                outcome.attempts.append(Attempt(ask, now()))
                requests.append(group.create_task(request(outcome.attempts[-1])))
            if not demand.can_be_met(outcome.attempts):
                break
            news.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(min(patience, _LOOK_AGAIN_SECONDS)):
                    await news.wait()
        outcome.met, outcome.seconds = met, now()
        for straggler in requests:
            straggler.cancel()
    return outcome
