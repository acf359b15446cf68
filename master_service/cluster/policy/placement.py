"""Decides which worker fills which slot of a plan, as workers come, go and fail.

Before each round the placement is kept, mended or made anew:

- A worker without a slot takes that of a lost one, if it has room for the share.
- Where the column code has several blocks of rows, one that is short of live holders takes one
  from a block that can spare it.
- If new workers are left over, the job is planned anew to include them, once the master has
  the factors that the old slots hold.
- After a failed round the placement stays, unless too few workers are alive or the round before
  failed too.
"""

import itertools
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from coded_als.api import Plan
from coded_als.planning.inputs import Workload, default_stragglers
from coded_als.planning.planner import nearest_plan
from master_service.cluster.membership.capacity import cluster_spec
from master_service.cluster.membership.worker import State, Worker
from master_service.cluster.values import Placement, Slot

_MOST_FAILED_ROUNDS = 10  # a job gives up after this many in a row, plus one for each straggler
# A new plan loads every share again. So that a job still gets to work while workers trickle in,
# it grows only after this many seconds plus this many of its slowest rounds.
_GROWTH_SECONDS, _GROWTH_ROUNDS = 1.0, 5
_FAR_SECONDS = 0.1  # even a new worker's first probe takes less than this, unless its link is slow


@dataclass(frozen=True)
class PlacementState:
    """All that the placement policy remembers of one job."""

    workload: Workload
    placement: Placement | None = None
    considered: frozenset[Worker] = frozenset()  # those that the planner was last offered
    planned_at: float = 0.0
    slowest_round: float = 0.0  # in seconds, since it was planned
    failed_rounds: int = 0  # in a row
    too_small: frozenset[Worker] = frozenset()  # they have no slot, and no room for a share
    is_pinned: bool = False  # the slots hold the only copy of a factor, so the plan may not grow

    @property
    def has_failed(self) -> bool:
        """Whether so many rounds failed in a row that the job should give up."""
        stragglers = self.placement.plan.stragglers if self.placement else 0
        return self.failed_rounds >= _MOST_FAILED_ROUNDS + stragglers


def plannable(workers: Sequence[Worker], stragglers: int | None) -> list[Worker]:
    """Return the live workers, and the silent ones too if there are at most `stragglers` of them.

    A plan leaves out the last workers first, so those on much longer links than the rest come last.
    """
    alive = [worker for worker in workers if worker.alive]
    nearest = min((worker.distance for worker in alive), default=0)
    alive.sort(key=lambda worker: worker.distance > max(_FAR_SECONDS, 4 * nearest))
    silent = [worker for worker in workers if worker.state is State.SILENT]
    if stragglers is None:
        stragglers = default_stragglers(len(alive) + len(silent))
    return alive + silent if alive and len(silent) <= stragglers else alive


def before_round(state: PlacementState, workers: Sequence[Worker], now: float) -> PlacementState:
    """Return the state for the next round. It has no placement if no plan fits the workers."""
    if not state.placement:
        return _evened(_planned(state, workers, now))
    state = _evened(_with_replacements(state, state.placement, workers))
    is_due = now - state.planned_at > _GROWTH_SECONDS + _GROWTH_ROUNDS * state.slowest_round
    if is_due and not state.is_pinned and has_newcomers(state, workers):
        return _grown(state, workers, now)
    return state


def has_newcomers(state: PlacementState, workers: Sequence[Worker]) -> bool:
    return any(worker.alive and worker not in state.considered for worker in workers)


def after_round(state: PlacementState, seconds: float, *, met: bool) -> PlacementState:
    """Return the state once a round has ended."""
    failed_rounds = 0 if met else state.failed_rounds + 1
    return replace(
        state, slowest_round=max(state.slowest_round, seconds), failed_rounds=failed_rounds
    )


def after_failed_round(state: PlacementState) -> PlacementState:
    """Return the state to repeat a failed round with, once the workers have been probed again."""
    placement = state.placement
    if placement and state.failed_rounds == 1:
        alive = sum(slot.worker.alive for slot in placement.slots)
        if alive >= placement.plan.threshold:
            return state
    return replace(state, placement=None)


def _planned(state: PlacementState, workers: Sequence[Worker], now: float) -> PlacementState:
    offered = plannable(workers, state.workload.options.stragglers)
    plan = nearest_plan(state.workload, cluster_spec(offered))
    if plan is None:
        return replace(state, placement=None)
    chosen = [worker for worker in offered if worker.address not in plan.left_out]
    return PlacementState(
        workload=state.workload.bound_to(plan),
        placement=_placement(plan, chosen),
        considered=frozenset(offered),
        planned_at=now,
        failed_rounds=state.failed_rounds,
    )


def _grown(state: PlacementState, workers: Sequence[Worker], now: float) -> PlacementState:
    """Return a new plan if it uses a worker that this one lacks; else keep this one."""
    new = _planned(state, workers, now)
    if _placed(new) <= _placed(state):
        return replace(state, considered=new.considered, planned_at=now)
    return new


def _with_replacements(
    state: PlacementState, placement: Placement, workers: Sequence[Worker]
) -> PlacementState:
    """Return the state with lost workers replaced by idle ones that have the room."""
    placed = _placed(state)
    unplaced = [worker for worker in workers if worker.alive and worker not in placed]
    too_small = frozenset(w for w in unplaced if w.budget < placement.plan.memory_bytes)
    spare = [worker for worker in unplaced if worker not in too_small]
    slots = tuple(
        Slot(slot.position, spare.pop()) if slot.worker.lost and spare else slot
        for slot in placement.slots
    )
    # A lost worker without a slot counts as new if it returns, so that the plan can grow again.
    still_here = [worker for worker in state.considered if not worker.lost]
    return replace(
        state,
        placement=placement if slots == placement.slots else Placement(placement.plan, slots),
        considered=frozenset(still_here + [slot.worker for slot in slots]),
        too_small=too_small,
    )


def _evened(state: PlacementState) -> PlacementState:
    """Return the state with K live holders for each block of the column code, as far as can be."""
    if not (placement := state.placement) or (plan := placement.plan).code != "column":
        return state
    slots = list(placement.slots)

    def holders(slot: Slot) -> int:
        return sum(s.worker.alive and (s.position - slot.position) % plan.p == 0 for s in slots)

    for number, away in enumerate(slots):
        if plan.p > 1 and not away.worker.alive and holders(away) < plan.q:
            spare = max((slot for slot in slots if slot.worker.alive), key=holders, default=away)
            if holders(spare) > plan.q:
                slots[slots.index(spare)] = Slot(spare.position, away.worker)
                slots[number] = Slot(away.position, spare.worker)
    is_same = tuple(slots) == placement.slots
    return state if is_same else replace(state, placement=Placement(plan, tuple(slots)))


def _placed(state: PlacementState) -> set[Worker]:
    return {slot.worker for slot in state.placement.slots} if state.placement else set()


def _placement(plan: Plan, workers: Sequence[Worker]) -> Placement:
    """Give each worker a slot, so that workers that tend to be late together lie far apart."""
    # Neighbouring addresses may share a rack, so a hash mixes them. It does so alike for every job.
    mixed = sorted(workers, key=lambda worker: zlib.crc32(worker.address.encode()))
    # Slots tend to answer in the order in which they are asked. A stride near the golden ratio
    # spreads any run of them around the code's circle, which decodes best.
    count = len(mixed)
    stride = next(n for n in itertools.count(round(0.618 * count)) if math.gcd(n, count) == 1)
    return Placement(plan, tuple(Slot(n * stride % count, w) for n, w in enumerate(mixed)))
