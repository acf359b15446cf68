"""One training's workers, and the round: fan out, wait for enough answers, cancel the rest.

Solvers are plain blocking code in the job's thread, and so are encoding and decoding. Only the
waiting happens on the event loop. `policy.seating` decides who works; this module sends the work.
"""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from typing import Protocol, TypeVar

from coded_als.api import Plan
from coded_als.base.errors import Conflict, describe_bytes
from coded_als.kernels.compile_cache import is_compiling
from coded_als.planning.estimate import DenseWork
from coded_als.planning.inputs import Workload
from coded_als.planning.planner import refusal
from coded_als.schema.jobs import COMPILING
from common.bridge import Bridge
from master_service.cluster.courier import Courier
from master_service.cluster.faults import WorkerError, WrongAnswer
from master_service.cluster.membership.fleet import fleet_of
from master_service.cluster.membership.pool import Pool
from master_service.cluster.membership.worker import State, Worker
from master_service.cluster.policy import seating as policy
from master_service.cluster.policy.asking import Demand, End, next_step
from master_service.cluster.seats import Attempt, Outcome, Seat, Seating, Timing

_Result = TypeVar("_Result")
_PAUSE_SECONDS = 0.05  # before a round is repeated, for each time that it has been repeated before
# A round looks at its workers this often, since one being declared lost does not wake it.
_LOOK_AGAIN_SECONDS = 0.25


class Observer(Protocol):
    """Hears what a team does, to record it on the job."""

    def planned(self, plan: Plan, *, is_first: bool) -> None: ...

    def note(self, text: str) -> None: ...

    def waiting(self, cause: str | None) -> None: ...

    def round_ended(
        self, product: str, threshold: int, outcome: Outcome, seats: Sequence[Seat]
    ) -> None: ...


class Team:
    """Runs a job's rounds, and repeats or plans anew as needed, so that no solver has to.

    If the workers cannot hold the job, it waits `worker_wait` seconds for more before it fails.
    """

    def __init__(
        self, workload: Workload, pool: Pool, bridge: Bridge, observer: Observer, worker_wait: float
    ) -> None:
        self._pool, self._bridge, self._observer = pool, bridge, observer
        self._worker_wait = worker_wait
        self._roster = policy.Roster(workload)
        self._has_planned = False
        self._couriers: dict[Seat, Courier] = {}
        self._closings: dict[Worker, Future[None] | None] = {}  # of each worker's last seat

    def plan(self) -> Plan:
        """Return the plan in force. Later plans keep its scheme and its precision."""
        return self._wait_for_seating().plan

    def run(self, product: str, demand_for: Callable[[Seating], Demand[_Result]]) -> _Result:
        """Return a round's result, and repeat the round until it has one.

        `product` is the round's name in the job's record. `demand_for` is called anew for each try,
        since the seating may have changed.
        """
        while True:
            plan, outcome, result = self._try_round(product, demand_for)
            self._roster = policy.after_round(self._roster, outcome.seconds, met=outcome.met)
            if result is not None:
                return result
            self._bridge.wait(self._blame_and_probe(outcome))
            if self._roster.has_failed:
                raise Conflict(f"the workers keep failing at {product}: {_cause(outcome, plan)}")
            self._adopt(policy.after_failed_round(self._roster))

    def run_once(
        self, product: str, demand_for: Callable[[Seating], Demand[_Result]]
    ) -> _Result | None:
        """Return one round's result, or None if it fails. That leaves the seating as it is."""
        _, outcome, result = self._try_round(product, demand_for)
        if result is None:
            self._bridge.wait(self._blame_and_probe(outcome))
        return result

    def pin(self, is_pinned: bool) -> None:
        """Say whether the seats hold the only copy of something, which a new plan would lose."""
        self._roster = replace(self._roster, is_pinned=is_pinned)

    @property
    def has_newcomers(self) -> bool:
        """Whether there are workers that the plan could grow by."""
        return policy.has_newcomers(self._roster, self._pool.workers)

    @property
    def probe_seconds(self) -> float:
        """How long a worker may be silent before it counts as a straggler."""
        return self._pool.probe_seconds

    def is_faster(self, work: DenseWork) -> bool:
        """Return whether the seated workers would do some dense work sooner than the master."""
        workload, seating = self._roster.workload, self._roster.seating
        if not seating or not work.is_large(workload):
            return False
        fleet = fleet_of([seat.worker for seat in seating.seats if seat.worker.alive])
        return work.is_faster_on(fleet, workload, seating.plan)

    def drop_share(self, name: str) -> None:
        """Free a share that no later round needs, without waiting for that."""
        for courier in self._couriers.values():
            self._bridge.start(courier.drop_share(name))

    def disband(self) -> None:
        """Free all seats, without waiting for that."""
        self._adopt(policy.Roster(self._roster.workload))

    def _try_round(
        self, product: str, demand_for: Callable[[Seating], Demand[_Result]]
    ) -> tuple[Plan, Outcome, _Result | None]:
        seating = self._wait_for_seating()
        demand = demand_for(seating)
        outcome = self._run_round(demand)
        result = demand.combine(outcome.attempts) if outcome.met else None
        outcome.met = result is not None
        self._note_lateness(demand.timings(outcome.attempts))
        self._observer.round_ended(product, demand.threshold, outcome, seating.seats)
        return seating.plan, outcome, result

    def _run_round(self, demand: Demand[object]) -> Outcome:
        def tell_if_compiling() -> None:
            healths = (seat.worker.health for seat in self._couriers if seat.worker.alive)
            is_any_compiling = is_compiling() or any(h and h.is_compiling for h in healths)
            self._observer.waiting(COMPILING if is_any_compiling else None)

        outcome = self._bridge.wait(run_round(demand, self._couriers), tell_if_compiling)
        self._observer.waiting(None)
        return outcome

    def _note_lateness(self, timings: Sequence[Timing]) -> None:
        for worker, duty, verdict in timings:
            worker.lateness[duty].count_round(verdict)
            if verdict == "wrong":
                self._observer.note(
                    f"worker {worker.address} gave a peer wrong numbers; the master filled in"
                )

    def _wait_for_seating(self) -> Seating:
        """Return the seating for the next round, waiting for workers if there are too few."""
        deadline = time.monotonic() + self._worker_wait
        too_few = None
        while True:
            # After an outage workers come back one by one. Only a change is worth planning for.
            offered = policy.plannable(self._pool.workers, self._roster.workload.options.stragglers)
            if offered != too_few:
                self._adopt(policy.before_round(self._roster, self._pool.workers, time.monotonic()))
                if self._roster.seating:
                    self._observer.waiting(None)
                    return self._roster.seating
                too_few = offered
                lack = "those that are alive cannot hold it" if offered else "none is alive"
                self._observer.waiting(f"workers: {lack}")
            if time.monotonic() > deadline:
                raise self._gave_up_waiting(offered)
            self._bridge.wait(asyncio.sleep(0.1))

    def _adopt(self, roster: policy.Roster) -> None:
        """Make the couriers match a new roster, and report what has changed."""
        before, self._roster = self._roster.seating, roster
        seating = roster.seating
        if seating is not before:
            seats, old = seating.seats if seating else (), self._couriers
            left = old.keys() - seats
            closings = {seat.worker: self._bridge.start(old[seat].close()) for seat in left}
            self._closings = self._closings | closings
            self._couriers = {
                seat: old.get(seat)
                or Courier(seat, self._pool, self._closings.pop(seat.worker, None))
                for seat in seats
            }
        if not seating:
            return
        if not before or before.plan is not seating.plan:
            self._observer.planned(seating.plan, is_first=not self._has_planned)
            self._has_planned = True
        for worker in roster.too_small:
            self._observer.note(
                f"worker {worker.address} is left out: it has room for "
                f"{describe_bytes(worker.budget)}, and a seat takes "
                f"{describe_bytes(seating.plan.memory_bytes)}"
            )

    async def _blame_and_probe(self, failed: Outcome) -> None:
        """Set aside the workers that answered wrongly, and learn the state of all others."""
        for attempt in failed.attempts:
            if isinstance(attempt.error, WrongAnswer):
                self._couriers[attempt.ask.seat].blame(attempt.error)
        await asyncio.sleep(_PAUSE_SECONDS * max(0, self._roster.failed_rounds - 1))
        await self._pool.refresh()

    def _gave_up_waiting(self, offered: Sequence[Worker]) -> Conflict:
        way_out = "retry the job, which goes on from its last saved iteration"
        if offered:
            cause = refusal(self._roster.workload, fleet_of(offered))
            return Conflict(f"the workers left cannot hold the job: {cause}. Then {way_out}")
        wrong = [w for w in self._pool.workers if w.state is State.SET_ASIDE]
        why = f" ({wrong[0].address} is {wrong[0].error})" if wrong else ""
        return Conflict(
            f"no worker has been alive for {self._worker_wait:g} s{why}; start some and {way_out}"
        )


def _cause(failed: Outcome, plan: Plan) -> str:
    """Return why a round gave no result."""
    faults = [(each.worker, each.error or each.worker.error) for each in failed.attempts]
    named = [f"{worker.address}: {fault}" for worker, fault in faults if fault]
    way_out = "use float64" if plan.precision == "float32" else "lower h or stragglers"
    return "; ".join(named[:2]) or f"it does not decode accurately, so {way_out}"


async def run_round(demand: Demand[object], couriers: Mapping[Seat, Courier]) -> Outcome:
    """Run one round to its end. A fault of the master's own, such as MemoryError, is raised."""
    outcome = Outcome(started=time.monotonic())
    requests: list[asyncio.Task[None]] = []
    news = asyncio.Event()

    def now() -> float:
        return time.monotonic() - outcome.started

    async def request(attempt: Attempt) -> None:
        courier = couriers[attempt.ask.seat]
        try:
            attempt.effort, attempt.result = await courier.answer(attempt.ask, outcome)
        except WorkerError as error:
            attempt.error = error
            if isinstance(error, WrongAnswer):
                courier.blame(error)
        attempt.ended = now()
        news.set()

    for seat, share in demand.spare_shares():
        couriers[seat].load_spare(share)
    try:
        async with asyncio.TaskGroup() as group:
            while not isinstance(step := next_step(demand, outcome.attempts, now()), End):
                outcome.attempts += step.attempts
                requests += [group.create_task(request(attempt)) for attempt in step.attempts]
                news.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(step.seconds, _LOOK_AGAIN_SECONDS)):
                        await news.wait()
            outcome.met, outcome.seconds = step.met, now()
            for straggler in requests:
                straggler.cancel()
    except ExceptionGroup as faults:
        raise faults.exceptions[0] from None  # callers know a fault by its own type
    return outcome
