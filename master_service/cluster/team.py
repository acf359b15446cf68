"""One job's workers, as seen from the job's thread.

Solvers are plain blocking code in that thread, and so are encoding and decoding. Only the waiting
happens on the event loop.
"""

import asyncio
import concurrent.futures
import itertools
import math
import random
import threading
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from coded_als.api import Plan
from common.errors import Conflict
from master_service.cluster.link import WrongAnswer
from master_service.cluster.pool import Pool, fleet_of
from master_service.cluster.round import Demand, Outcome, run_round
from master_service.cluster.seats import Seat
from master_service.cluster.worker import Worker
from master_service.planning.inputs import Fleet

_Result = TypeVar("_Result")
_MOST_LOST_ROUNDS = 10  # in a row; past this the cause is not a passing fault


class Stopped(Exception):
    """The job was cancelled, or the master is shutting down."""


class Observer(Protocol):
    def planned(self, plan: Plan) -> None: ...

    def round_ended(
        self, product: str, threshold: int, outcome: Outcome, seats: Sequence[Seat]
    ) -> None: ...


@dataclass(frozen=True)
class Seating:
    plan: Plan
    seats: list[Seat]


class Team:
    def __init__(
        self,
        pool: Pool,
        loop: asyncio.AbstractEventLoop,
        observer: Observer,
        stragglers: int | None,
        worker_wait: float,
    ) -> None:
        self._pool, self._loop, self._observer = pool, loop, observer
        self._stragglers, self._worker_wait = stragglers, worker_wait
        self._stop = threading.Event()
        self._waiting: concurrent.futures.Future[Any] | None = None
        self._seating: Seating | None = None
        self._too_small: set[Worker] = set()
        self._planned_at = self._slowest_round = 0.0

    def start(self, planner: Callable[[Fleet], Plan]) -> Plan:
        """Plan on the workers of now. `planner` is called again whenever they change too much."""
        self._planner = planner
        return self._plan().plan

    def run(self, product: str, demand_for: Callable[[Seating], Demand[_Result]]) -> _Result:
        """One round's result, on whichever workers can give it."""
        for failures in itertools.count():
            seating = self._admit_newcomers(self._seating or self._plan())
            demand = demand_for(seating)
            outcome = self._wait(run_round(demand))
            result = demand.combine(outcome.attempts) if outcome.met else None
            outcome.met = result is not None
            self._observer.round_ended(product, demand.threshold, outcome, seating.seats)
            self._slowest_round = max(self._slowest_round, outcome.seconds)
            if result is not None:
                return result
            if failures + 1 >= _MOST_LOST_ROUNDS + seating.plan.stragglers:
                break
            self._wait(self._take_stock(outcome, pause=0.05 * failures))
            # Once is an accident. After that, or with too few left, only a new plan helps.
            if (
                failures
                or sum(seat.worker.alive for seat in seating.seats) < seating.plan.threshold
            ):
                self.disband()
        errors = [f"{a.ask.seat.worker.address}: {a.error}" for a in outcome.attempts if a.error]
        cause = "; ".join(errors[:2]) or "it does not decode accurately, so use float64"
        raise Conflict(f"the workers keep failing at {product}: {cause}")

    def check(self) -> None:
        if self._stop.is_set():
            raise Stopped

    def stop(self) -> None:
        """From any thread: make the job's thread raise `Stopped` at its next chance."""
        self._stop.set()
        if waiting := self._waiting:
            waiting.cancel()

    def disband(self) -> None:
        """Free the workers' shares, without waiting for it."""
        self.drop(None)
        self._seating = None

    def drop(self, share: str | None) -> None:
        """Free a share that no later round needs."""
        if self._seating and not self._loop.is_closed():
            for seat in self._seating.seats:
                asyncio.run_coroutine_threadsafe(seat.drop(share), self._loop)

    def _plan(self) -> Seating:
        """Waits for enough workers: after an outage they come back one by one."""
        self.disband()
        deadline = time.monotonic() + self._worker_wait
        tried: list[Worker] = []
        while True:
            if (workers := self._pool.members(self._stragglers)) and workers != tried:
                try:
                    return self._adopt(*self._plan_on(tried := workers))
                except Conflict as refusal:
                    cause = f"the workers left cannot hold the job: {refusal}. Then"
            elif not workers:
                tried, cause = (
                    [],
                    f"no worker has been alive for {self._worker_wait:g} s; start some and",
                )
            if time.monotonic() > deadline:
                raise Conflict(f"{cause} retry the job, which goes on from its last iteration")
            self._wait(asyncio.sleep(0.1))

    def _plan_on(self, workers: list[Worker]) -> tuple[Plan, list[Worker]]:
        """And whom it is for: shares are equal, so a worker with little memory may be left out."""
        fleet = fleet_of(workers)
        try:
            return self._planner(fleet), workers
        except Conflict:
            least = 1.25 * (fleet.memory or 0)
            if roomier := [w for w in workers if w.health and w.health.memory_budget > least]:
                with suppress(Conflict):
                    found = self._plan_on(roomier)
                    self._too_small |= {*workers} - {*roomier}
                    return found
            raise

    def _adopt(self, plan: Plan, workers: list[Worker]) -> Seating:
        self.disband()
        self._seating = Seating(plan, self._wait(self._seat(workers)))
        self._planned_at, self._slowest_round = time.monotonic(), 0.0
        self._observer.planned(plan)
        return self._seating

    def _admit_newcomers(self, seating: Seating) -> Seating:
        """A new or restarted worker takes a lost one's seat; if there is none, the plan grows."""
        seated = {seat.worker for seat in seating.seats}
        newcomers = [w for w in self._pool.alive() if w not in seated and w not in self._too_small]
        if newcomers and any(worker.lost for worker in seated):
            self._wait(self._reseat(seating, newcomers))
        # A new plan loads every share again, so a job that grows must still get to work.
        elif newcomers and time.monotonic() - self._planned_at > 1 + 5 * self._slowest_round:
            self._planned_at = time.monotonic()
            with suppress(Conflict):  # the plan in force still works
                plan, workers = self._plan_on(self._pool.members(self._stragglers))
                if not seated.issuperset(workers):
                    return self._adopt(plan, workers)
        return seating

    async def _reseat(self, seating: Seating, newcomers: list[Worker]) -> None:
        for index, seat in enumerate(seating.seats):
            if seat.worker.lost and newcomers:
                await seat.drop()
                seating.seats[index] = Seat(seat.position, newcomers.pop(), self._pool.link)

    async def _take_stock(self, outcome: Outcome, pause: float) -> None:
        for attempt in outcome.attempts:
            if isinstance(attempt.error, WrongAnswer):
                attempt.ask.seat.blame(attempt.error)
        await asyncio.sleep(pause)
        await self._pool.refresh()

    async def _seat(self, workers: Sequence[Worker]) -> list[Seat]:
        workers = random.sample(
            workers, len(workers)
        )  # else one slow rack is one arc of the circle
        # Seats are asked in this order and tend to answer in it. A stride near the golden ratio
        # spreads any run of them around the circle, which decodes best.
        count = len(workers)
        stride = next(n for n in itertools.count(round(0.618 * count)) if math.gcd(n, count) == 1)
        return [Seat(n * stride % count, w, self._pool.link) for n, w in enumerate(workers)]

    def _wait(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        if self._stop.is_set():
            work.close()
            raise Stopped
        self._waiting = waiting = asyncio.run_coroutine_threadsafe(work, self._loop)
        if self._stop.is_set():  # stop() may have come just before `_waiting` was set
            waiting.cancel()
        try:
            return waiting.result()
        except concurrent.futures.CancelledError:
            raise Stopped from None
        finally:
            self._waiting = None
