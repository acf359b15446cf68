"""Gives each of a job's trainings its own team of workers: one for `fit`, many for `tune`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from coded_als.internal.planning.planner import nearest_plan
from master_service.cluster.bridge import Bridge
from master_service.cluster.membership.fleet import fleet_of
from master_service.cluster.membership.pool import Pool
from master_service.cluster.policy.seating import plannable
from master_service.cluster.team import Observer, Team
from master_service.training.context import Checkpoints, Context, Factors, Iterate, Progress
from master_service.training.prepare import Prepared

_Result = TypeVar("_Result")


class Reporter(Observer, Progress, Protocol):
    """Hears both the team and the trainer."""


@dataclass(frozen=True)
class Sessions:
    """Runs trainers on the pool. `worker_wait` is how long one waits for workers that it lacks."""

    pool: Pool
    bridge: Bridge
    reporter: Reporter
    worker_wait: float

    def final(
        self,
        data: Prepared,
        trainer: Callable[[Context], _Result],
        initial: Factors | None,
        checkpoint: Checkpoints,
    ) -> _Result:
        """Return the result of the training that makes the job's model."""
        return self._run(data, trainer, initial, self.reporter, checkpoint)

    def trial(self, data: Prepared, trainer: Callable[[Context], _Result]) -> _Result | None:
        """Return the result of a trial's training, or None if it is too large for the cluster."""
        workers = plannable(self.pool.workers, data.workload.options.stragglers)
        if workers and not nearest_plan(data.workload, fleet_of(workers)):
            rank = data.workload.options.rank
            self.reporter.note(f"trials of rank {rank} are left out: they do not fit in memory")
            return None
        return self._run(data, trainer, None, _Unrecorded(), _Unrecorded())

    def raise_if_stopped(self) -> None:
        self.bridge.raise_if_stopped()

    def _run(
        self,
        data: Prepared,
        trainer: Callable[[Context], _Result],
        initial: Factors | None,
        progress: Progress,
        checkpoint: Checkpoints,
    ) -> _Result:
        team = Team(data.workload, self.pool, self.bridge, self.reporter, self.worker_wait)
        try:
            return trainer(Context(data, team.plan(), initial, team, progress, checkpoint))
        finally:
            team.disband()


class _Unrecorded:
    """Stands in for a trial's progress and checkpoints. Only its rounds are recorded on the job."""

    def phase(self, name: str) -> None: ...

    def iterated(self, iteration: int, loss: float) -> None: ...

    def note(self, text: str) -> None: ...

    def load(self) -> Iterate | None:
        return None

    def offer(self, iterate: Iterate, *, save_if_due: bool) -> None: ...
