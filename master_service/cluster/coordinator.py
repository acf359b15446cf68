"""Runs one training's rounds: fan out, wait for enough answers, cancel the rest.

Solvers are plain blocking code in the job's thread, and so are encoding and decoding. Only the
waiting happens on the event loop. `policy.placement` picks the workers; this module sends the work.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from typing import Protocol, TypeVar

from coded_als.api import Plan
from coded_als.base.buffers import Buffers
from coded_als.base.errors import Conflict, describe_bytes
from coded_als.kernels.compile_cache import is_compiling
from coded_als.planning.estimate import DenseWork
from coded_als.planning.inputs import Workload
from coded_als.planning.planner import refusal
from coded_als.schema.jobs import COMPILING
from common.bridge import Bridge
from master_service.cluster.faults import WorkerError, WrongAnswer
from master_service.cluster.membership.capacity import cluster_spec
from master_service.cluster.membership.pool import Pool
from master_service.cluster.membership.worker import State, Worker
from master_service.cluster.policy import placement as policy
from master_service.cluster.policy.rounds import End, Round, next_step
from master_service.cluster.slot_client import SlotClient
from master_service.cluster.values import Attempt, Outcome, Placement, Slot, Timing

_Result = TypeVar("_Result")
_PAUSE_SECONDS = 0.05  # before a round is repeated, times the number of earlier repeats
# A round looks at its workers this often, since one being declared lost does not wake it.
_LOOK_AGAIN_SECONDS = 0.25


class Observer(Protocol):
    """Hears what a coordinator does, to record it on the job."""

    def planned(self, plan: Plan, *, is_first: bool) -> None: ...

    def note(self, text: str) -> None: ...

    def waiting(self, cause: str | None) -> None: ...

    def round_ended(
        self, product: str, threshold: int, outcome: Outcome, slots: Sequence[Slot]
    ) -> None: ...


class Coordinator:
    """Runs a job's rounds, and repeats or plans anew as needed, so that no solver has to.

    If the workers cannot hold the job, it waits `worker_wait` seconds for more before it fails.
    """

    def __init__(
        self, workload: Workload, pool: Pool, bridge: Bridge, observer: Observer, worker_wait: float
    ) -> None:
        self._pool, self._bridge, self._observer = pool, bridge, observer
        self._worker_wait = worker_wait
        self._state = policy.PlacementState(workload)
        self._has_planned = False
        self.buffers = Buffers()
        self._clients: dict[Slot, SlotClient] = {}
        self._closings: dict[Worker, Future[None] | None] = {}  # of each worker's last slot

    def plan(self) -> Plan:
        """Return the plan in force. Later plans keep its scheme and its precision."""
        return self._wait_for_placement().plan

    def run(
        self,
        product: str,
        make_round: Callable[[Placement], Round[_Result]],
        meanwhile: Callable[[], object] | None = None,
    ) -> _Result:
        """Return a round's result, and repeat the round until it has one.

        `product` is the round's name in the job's record. `make_round` is called anew for each try,
        since the placement may have changed. `meanwhile` may be called, any number of times, while
        the workers compute.
        """
        while True:
            plan, outcome, result = self._try_round(product, make_round, meanwhile)
            self._state = policy.after_round(self._state, outcome.seconds, met=outcome.met)
            if result is not None:
                return result
            self._bridge.wait(self._blame_and_probe(outcome))
            if self._state.has_failed:
                raise Conflict(f"the workers keep failing at {product}: {_cause(outcome, plan)}")
            self._adopt(policy.after_failed_round(self._state))

    def run_once(
        self, product: str, make_round: Callable[[Placement], Round[_Result]]
    ) -> _Result | None:
        """Return one round's result, or None if it fails. That leaves the placement as it is."""
        _, outcome, result = self._try_round(product, make_round, None)
        if result is None:
            self._bridge.wait(self._blame_and_probe(outcome))
        return result

    def pin(self, is_pinned: bool) -> None:
        """Say whether the slots hold the only copy of something, which a new plan would lose."""
        self._state = replace(self._state, is_pinned=is_pinned)

    @property
    def has_newcomers(self) -> bool:
        """Whether there are workers that the plan could grow by."""
        return policy.has_newcomers(self._state, self._pool.workers)

    @property
    def probe_seconds(self) -> float:
        """How long a worker may be silent before it counts as a straggler."""
        return self._pool.probe_seconds

    def is_faster(self, work: DenseWork) -> bool:
        """Return whether the plan's workers would do some dense work sooner than the master."""
        workload, placement = self._state.workload, self._state.placement
        if not placement or not work.is_large(workload):
            return False
        cluster = cluster_spec([slot.worker for slot in placement.slots if slot.worker.alive])
        return work.is_faster_on(cluster, workload, placement.plan)

    def has_room(self, size: int) -> bool:
        """Return whether each of the plan's workers could take operands of so many bytes."""
        placement = self._state.placement
        return bool(placement and all(size <= slot.worker.budget for slot in placement.slots))

    def drop_share(self, name: str) -> None:
        """Free a share that no later round needs, without waiting for that."""
        for client in self._clients.values():
            self._bridge.start(client.drop_share(name))

    def close(self) -> None:
        """Free all slots, without waiting for that."""
        self._adopt(policy.PlacementState(self._state.workload))
        self.buffers.close()

    def _try_round(
        self,
        product: str,
        make_round: Callable[[Placement], Round[_Result]],
        meanwhile: Callable[[], object] | None,
    ) -> tuple[Plan, Outcome, _Result | None]:
        placement = self._wait_for_placement()
        round_ = make_round(placement)
        outcome = self._run_round(round_, meanwhile)
        result = round_.combine(outcome.attempts) if outcome.met else None
        outcome.met = result is not None
        self._note_lateness(round_.timings(outcome.attempts))
        self._observer.round_ended(product, round_.threshold, outcome, placement.slots)
        return placement.plan, outcome, result

    def _run_round(self, round_: Round[object], meanwhile: Callable[[], object] | None) -> Outcome:
        outcome = Outcome(started=time.monotonic(), unsent=round_.threshold)
        is_under_way = threading.Event()
        outcome.on_under_way = is_under_way.set

        def while_waiting() -> None:
            healths = (slot.worker.health for slot in self._clients if slot.worker.alive)
            is_any_compiling = is_compiling() or any(h and h.is_compiling for h in healths)
            self._observer.waiting(COMPILING if is_any_compiling else None)
            # The operands go first, or this work would hold up the workers on a master of one core.
            if meanwhile and is_under_way.wait(_LOOK_AGAIN_SECONDS):
                meanwhile()

        work = run_round(round_, self._clients, outcome)
        self._bridge.wait(work, while_waiting, at_once=bool(meanwhile))
        self._observer.waiting(None)
        return outcome

    def _note_lateness(self, timings: Sequence[Timing]) -> None:
        for worker, duty, verdict in timings:
            worker.lateness[duty].count_round(verdict)
            if verdict == "wrong":
                self._observer.note(
                    f"worker {worker.address} gave a peer wrong numbers; the master filled in"
                )

    def _wait_for_placement(self) -> Placement:
        """Return the placement for the next round, waiting for workers if there are too few."""
        deadline = time.monotonic() + self._worker_wait
        too_few = None
        while True:
            # After an outage workers come back one by one. Only a change is worth planning for.
            offered = policy.plannable(self._pool.workers, self._state.workload.options.stragglers)
            if offered != too_few:
                self._adopt(policy.before_round(self._state, self._pool.workers, time.monotonic()))
                if self._state.placement:
                    self._observer.waiting(None)
                    return self._state.placement
                too_few = offered
                lack = "those that are alive cannot hold it" if offered else "none is alive"
                self._observer.waiting(f"workers: {lack}")
            if time.monotonic() > deadline:
                raise self._gave_up_waiting(offered)
            self._bridge.wait(asyncio.sleep(0.1))

    def _adopt(self, state: policy.PlacementState) -> None:
        """Take on a new placement: open and close the slots' clients, and tell the observer."""
        before, self._state = self._state.placement, state
        placement = state.placement
        if placement is not before:
            slots, old = placement.slots if placement else (), self._clients
            left = old.keys() - slots
            closings = {slot.worker: self._bridge.start(old[slot].close()) for slot in left}
            self._closings = self._closings | closings
            self._clients = {
                slot: old.get(slot)
                or SlotClient(slot, self._pool, self.buffers, self._closings.pop(slot.worker, None))
                for slot in slots
            }
        if not placement:
            return
        if not before or before.plan is not placement.plan:
            self._observer.planned(placement.plan, is_first=not self._has_planned)
            self._has_planned = True
        for worker in state.too_small:
            self._observer.note(
                f"worker {worker.address} is left out: it has room for "
                f"{describe_bytes(worker.budget)}, and a slot takes "
                f"{describe_bytes(placement.plan.memory_bytes)}"
            )

    async def _blame_and_probe(self, failed: Outcome) -> None:
        """Set aside the workers that answered wrongly, and learn the state of all others."""
        for attempt in failed.attempts:
            if isinstance(attempt.error, WrongAnswer):
                self._clients[attempt.request.slot].blame(attempt.error)
        await asyncio.sleep(_PAUSE_SECONDS * max(0, self._state.failed_rounds - 1))
        await self._pool.refresh()

    def _gave_up_waiting(self, offered: Sequence[Worker]) -> Conflict:
        way_out = "retry the job, which goes on from its last saved iteration"
        if offered:
            cause = refusal(self._state.workload, cluster_spec(offered))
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


async def run_round(
    round_: Round[object], clients: Mapping[Slot, SlotClient], outcome: Outcome
) -> None:
    """Run one round to its end. A fault of the master's own, such as MemoryError, is raised."""
    requests: list[asyncio.Task[None]] = []
    news = asyncio.Event()

    def now() -> float:
        return time.monotonic() - outcome.started

    async def send(attempt: Attempt) -> None:
        client = clients[attempt.request.slot]
        try:
            attempt.stats, attempt.result = await client.answer(attempt.request, outcome)
        except WorkerError as error:
            attempt.error = error
            if isinstance(error, WrongAnswer):
                client.blame(error)
        attempt.ended = now()
        news.set()

    for slot, share in round_.spare_shares():
        clients[slot].load_spare(share)
    try:
        async with asyncio.TaskGroup() as group:
            while not isinstance(step := next_step(round_, outcome.attempts, now()), End):
                outcome.attempts += step.attempts
                requests += [group.create_task(send(attempt)) for attempt in step.attempts]
                news.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(step.seconds, _LOOK_AGAIN_SECONDS)):
                        await news.wait()
            outcome.met, outcome.seconds = step.met, now()
            for straggler in requests:
                straggler.cancel()
    except ExceptionGroup as faults:
        raise faults.exceptions[0] from None  # callers know a fault by its own type
    finally:
        outcome.on_under_way()
