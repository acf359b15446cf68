"""Decides which worker sits in which seat, as workers come, go and fail.

Before each round the seating is kept, mended or made anew:

- A worker without a seat takes that of a lost one, if it has room for the share.
- If new workers are left over, the job is planned anew to include them, once the master has
  the factors that the old seats hold.
- After a failed round the seating stays, unless too few are alive or the round before failed too.
"""

import itertools
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from coded_als.api import Plan
from coded_als.planning.inputs import Workload, default_stragglers
from coded_als.planning.planner import nearest_plan
from master_service.cluster.membership.fleet import fleet_of
from master_service.cluster.membership.worker import State, Worker
from master_service.cluster.seats import Seat, Seating

_MOST_FAILED_ROUNDS = 10  # a job gives up after this many in a row, plus one for each straggler
# A new plan loads every share again. So that a job still gets to work while workers trickle in,
# it grows only after this many seconds plus this many of its slowest rounds.
_GROWTH_SECONDS, _GROWTH_ROUNDS = 1.0, 5
_FAR_SECONDS = 0.1  # even a new worker's first probe takes less than this, unless its link is slow


@dataclass(frozen=True)
class Roster:
    """All that the seating policy remembers of one job."""

    workload: Workload
    seating: Seating | None = None
    considered: frozenset[Worker] = frozenset()  # those that the planner was last offered
    planned_at: float = 0.0
    slowest_round: float = 0.0  # in seconds, since it was planned
    failed_rounds: int = 0  # in a row
    too_small: frozenset[Worker] = frozenset()  # they have no seat, and no room for a share
    is_pinned: bool = False  # the seats hold the only copy of a factor, so the plan may not grow

    @property
    def has_failed(self) -> bool:
        """Whether so many rounds failed in a row that the job should give up."""
        stragglers = self.seating.plan.stragglers if self.seating else 0
        return self.failed_rounds >= _MOST_FAILED_ROUNDS + stragglers


def plannable(workers: Sequence[Worker], stragglers: int | None) -> list[Worker]:
    """Return the workers to plan on: those alive, and the silent ones if at most `stragglers`.

    A plan leaves out the last workers first, so those on much longer links than the rest come last.
    """
    alive = [worker for worker in workers if worker.alive]
    nearest = min((worker.distance for worker in alive), default=0)
    alive.sort(key=lambda worker: worker.distance > max(_FAR_SECONDS, 4 * nearest))
    silent = [worker for worker in workers if worker.state is State.SILENT]
    if stragglers is None:
        stragglers = default_stragglers(len(alive) + len(silent))
    return alive + silent if alive and len(silent) <= stragglers else alive


def before_round(roster: Roster, workers: Sequence[Worker], now: float) -> Roster:
    """Return the roster for the next round. It has no seating if no plan fits the workers."""
    if not roster.seating:
        return _planned(roster, workers, now)
    roster = _reseated(roster, roster.seating, workers)
    is_due = now - roster.planned_at > _GROWTH_SECONDS + _GROWTH_ROUNDS * roster.slowest_round
    if is_due and not roster.is_pinned and has_newcomers(roster, workers):
        return _grown(roster, workers, now)
    return roster


def has_newcomers(roster: Roster, workers: Sequence[Worker]) -> bool:
    return any(worker.alive and worker not in roster.considered for worker in workers)


def after_round(roster: Roster, seconds: float, *, met: bool) -> Roster:
    """Return the roster once a round has ended."""
    failed_rounds = 0 if met else roster.failed_rounds + 1
    return replace(
        roster, slowest_round=max(roster.slowest_round, seconds), failed_rounds=failed_rounds
    )


def after_failed_round(roster: Roster) -> Roster:
    """Return the roster to repeat a failed round with, once the workers have been probed again."""
    seating = roster.seating
    if seating and roster.failed_rounds == 1:
        alive = sum(seat.worker.alive for seat in seating.seats)
        if alive >= seating.plan.threshold:
            return roster
    return replace(roster, seating=None)


def _planned(roster: Roster, workers: Sequence[Worker], now: float) -> Roster:
    offered = plannable(workers, roster.workload.options.stragglers)
    plan = nearest_plan(roster.workload, fleet_of(offered))
    if plan is None:
        return replace(roster, seating=None)
    chosen = [worker for worker in offered if worker.address not in plan.left_out]
    return Roster(
        workload=roster.workload.bound_to(plan),
        seating=_seating(plan, chosen),
        considered=frozenset(offered),
        planned_at=now,
        failed_rounds=roster.failed_rounds,
    )


def _grown(roster: Roster, workers: Sequence[Worker], now: float) -> Roster:
    """Return a new plan if it seats a worker that this one lacks; else keep this one."""
    new = _planned(roster, workers, now)
    if _seated(new) <= _seated(roster):
        return replace(roster, considered=new.considered, planned_at=now)
    return new


def _reseated(roster: Roster, seating: Seating, workers: Sequence[Worker]) -> Roster:
    """Return the roster with lost workers replaced by unseated ones that have the room."""
    seated = _seated(roster)
    unseated = [worker for worker in workers if worker.alive and worker not in seated]
    too_small = frozenset(w for w in unseated if w.budget < seating.plan.memory_bytes)
    spare = [worker for worker in unseated if worker not in too_small]
    seats = tuple(
        Seat(seat.position, spare.pop()) if seat.worker.lost and spare else seat
        for seat in seating.seats
    )
    # A lost worker without a seat counts as new if it returns, so that the plan can grow again.
    still_here = [worker for worker in roster.considered if not worker.lost]
    return replace(
        roster,
        seating=seating if seats == seating.seats else Seating(seating.plan, seats),
        considered=frozenset(still_here + [seat.worker for seat in seats]),
        too_small=too_small,
    )


def _seated(roster: Roster) -> set[Worker]:
    return {seat.worker for seat in roster.seating.seats} if roster.seating else set()


def _seating(plan: Plan, workers: Sequence[Worker]) -> Seating:
    """Give each worker a seat, so that workers that tend to be late together sit far apart."""
    # Neighbouring addresses may share a rack, so a hash mixes them. It does so alike for every job.
    mixed = sorted(workers, key=lambda worker: zlib.crc32(worker.address.encode()))
    # Seats tend to answer in the order in which they are asked. A stride near the golden ratio
    # spreads any run of them around the code's circle, which decodes best.
    count = len(mixed)
    stride = next(n for n in itertools.count(round(0.618 * count)) if math.gcd(n, count) == 1)
    return Seating(plan, tuple(Seat(n * stride % count, w) for n, w in enumerate(mixed)))
