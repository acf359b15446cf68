"""Decides which of the queued jobs may start: those for which master and workers have room."""

import math
from dataclasses import dataclass

from coded_als.api import Job, Plan
from coded_als.planning.inputs import ClusterSpec, Workload
from coded_als.planning.planner import nearest_plan
from common.accounts import Account, Claim

# A job predicted to be shorter than this runs in places that no long job may take.
_SHORT_SECONDS = 10
# A search claims the memory of the first of these ranks for which there is a plan.
_SEARCH_RANKS = 1536, 768, 384, 256, 128, 64
_SEARCH_ENTRY_BYTES = 24  # for the validation split, beside a trial's own memory
# A job that has seen this many crashes of the master may be their cause, so it then runs alone.
_CRASHES_TO_RUN_ALONE = 3


@dataclass(frozen=True)
class Needs:
    """The most that a job takes while it runs."""

    master_bytes: float
    worker_bytes: float
    is_short: bool


def needs_of(job: Job, workload: Workload, cluster: ClusterSpec) -> Needs:
    # A job that is "running" here was left so by a crash, which has not been counted yet.
    if job.crashes + (job.state == "running") >= _CRASHES_TO_RUN_ALONE:
        return Needs(workload.master_memory, 0, is_short=False)
    plan, extra = job.plan, 0
    if job.spec.tune:
        if job.spec.next:  # its trials have transitions
            workload = workload.with_options(transitions=1).as_factored()
        ranks = [job.spec.rank] if "rank" in job.spec.stated else _SEARCH_RANKS
        largest = (workload.with_options(rank=min(rank, workload.side)) for rank in ranks)
        plans = (nearest_plan(each, cluster) for each in largest) if cluster.workers else ()
        plan = next(filter(None, plans), plan)
        extra = _SEARCH_ENTRY_BYTES * workload.entries_in_memory
    master_bytes = max(workload.master_bytes, plan.master_bytes if plan else 0) + extra
    is_short = not job.spec.tune and bool(
        plan and (plan.predicted_seconds or math.inf) < _SHORT_SECONDS
    )
    return Needs(
        min(master_bytes, workload.master_memory), plan.memory_bytes if plan else 0, is_short
    )


@dataclass(frozen=True)
class Ticket:
    """One job's claims on a running place, the master's memory and each worker's memory."""

    place: Claim
    master: Claim
    workers: Claim

    def cover(self, plan: Plan) -> None:
        """Raise the claims to what a running job's new plan needs, even beyond the room."""
        self.master.account.grow(self.master, plan.master_bytes, force=True)
        self.workers.account.grow(self.workers, plan.memory_bytes, force=True)

    def close(self) -> None:
        for claim in (self.place, self.master, self.workers):
            claim.account.close(claim)


class Admission:
    """Gives out tickets in the order of the jobs' arrival, and lets their holders in."""

    def __init__(self, memory: Account, most_running: int) -> None:
        self._memory, self._workers = memory, Account(math.inf)
        self._places = {True: Account(most_running), False: Account(most_running)}  # by `is_short`
        if most_running == 1:
            self._places[True] = self._places[False]

    def ticket(self, job_id: str, needs: Needs) -> Ticket:
        return Ticket(
            self._places[needs.is_short].open(1, job_id),
            Claim(self._memory, needs.master_bytes, job_id),
            self._workers.open(needs.worker_bytes, job_id),
        )

    def admit(self, ticket: Ticket, worker_room: float) -> str | None:
        """Take a job's claims and return None, or else return what it waits for."""
        self._workers.room = worker_room
        waiting = _cause(ticket.place, "one of the CODED_ALS_MAX_RUNNING_JOBS places")
        if waiting := waiting or _cause(ticket.workers, "the workers' memory"):
            self._memory.close(ticket.master)  # it cannot start, so no upload should wait for it
            return waiting
        self._memory.join(ticket.master)
        if not self._memory.take(ticket.master):
            return _cause(ticket.master, "the master's memory") or "the master's memory"
        for claim in (ticket.place, ticket.workers):
            claim.account.take(claim)
        return None


def _cause(claim: Claim, what: str) -> str | None:
    if not (other := claim.account.obstacle(claim)):
        return None
    return f"{what}, which {other.owner} {'holds' if other.is_held else 'is waiting for'}"
