"""One run of a trainer, and what a job needs from its caller: backends, and a record."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from coded_als.api import Finding, Job, JobOptions, Trial
from coded_als.base.errors import Problem
from coded_als.base.notes import Note
from coded_als.factorizations import objective_of
from coded_als.factorizations.full.transitions import WithTransitions, with_transitions
from coded_als.planning.inputs import Workload
from coded_als.schema.jobs import COMPILING
from coded_als.solvers.backend import Backend
from coded_als.solvers.context import Context, Progress, Schedule
from coded_als.solvers.prepared import Prepared

_Result = TypeVar("_Result")
_MOST_NOTES = 50


class Backends(Protocol):
    """Gives each of a job's trainings its backend: one for `fit`, and many for `tune`."""

    def can_hold(self, workload: Workload) -> bool:
        """Return whether there is the memory for this training."""

    def open(self, workload: Workload) -> AbstractContextManager[Backend]:
        """Return a backend for this training, which is freed after the block."""

    def raise_if_stopped(self) -> None:
        """Raise an exception if the job has been told to stop."""


class Record(Progress):
    """Writes progress into the `Job` that users see, and calls `changed` after each change."""

    def __init__(self, job: Job, changed: Callable[[Job], None]) -> None:
        self.job, self._changed = job, changed
        self._tick = time.monotonic()
        self._began = self._tick - job.seconds.get("total", 0)  # a resumed job's clock runs on

    def phase(self, name: str | None) -> None:
        self.clock()
        self.job.phase = name
        self.publish()

    def tried(self, trials: Sequence[Trial]) -> None:
        self.job.trials = list(trials)
        self.publish()

    def iterated(self, iteration: int, loss: float) -> None:
        self.job.iteration, self.job.loss = iteration, loss
        self.publish()

    def note(self, text: str) -> None:
        if text not in self.job.notes and len(self.job.notes) < _MOST_NOTES:
            self.job.notes.append(text)

    def found(self, findings: Sequence[Finding]) -> None:
        """Add a refresh's failed checks to the job, and raise Problem if the job has `guard`."""
        self.job.findings += [each for each in findings if each not in self.job.findings]
        if findings and self.job.spec.guard:
            causes = [part for each in findings for part in ("; ", f"{each.check}: ", each.detail)]
            raise Problem(
                Note(
                    "the guard stopped this refresh, and no name has moved. ",
                    *causes[1:],
                    ". If that is as it should be, refresh without the guard",
                )
            )

    def clock(self) -> None:
        """Book the time since the last call to the current phase."""
        now, seconds = time.monotonic(), self.job.seconds
        phase = "compile" if self.job.waiting_for == COMPILING else self.job.phase
        if phase:
            seconds[phase] = seconds.get(phase, 0) + now - self._tick
        seconds["total"], self._tick = now - self._began, now

    def publish(self) -> None:
        self.clock()
        self._changed(self.job)


@dataclass(frozen=True)
class Training:
    """One run of a trainer: its entries, and its options as the planner sees them."""

    data: Prepared
    workload: Workload

    def under(self, options: JobOptions) -> "Training":
        """Return a training on the same entries, with these options."""
        data = self.data.mapped_by(objective_of(options).value_map)
        is_wide = data.needs_float64(options.precision)
        return Training(data, replace(self.workload, options=options, needs_float64=is_wide))

    @property
    def with_transitions(self) -> WithTransitions:
        """The ratings with the transitions below them, for a job with `transitions`."""
        return with_transitions(
            self.data, self.workload.options.transitions, self.workload.options.seed
        )

    @property
    def factored(self) -> Workload:
        """The workload of the matrix that is factored, which includes any `transitions`.

        Counting the transitions builds them. If they might not fit, an upper bound is used.
        """
        most = self.workload.as_factored()
        if most is self.workload or most.master_bytes > most.master_memory:
            return most
        return self.workload.as_factored(self.with_transitions.ratings.entries)

    def run(
        self, trainer: Callable[[Context[Any]], _Result], backends: Backends, **outside: Any
    ) -> _Result:
        """Return the trainer's result on a new backend. `outside` holds more `Context` fields."""
        workload, options = self.factored, self.workload.options
        schedule = Schedule(
            workload.solver, options.seed, options.max_iterations, options.tolerance
        )
        with backends.open(workload) as backend:
            data = self.with_transitions if options.transitions else self.data
            given = self.workload.objective, data, schedule, backend, backends.raise_if_stopped
            return trainer(Context(*given, **outside))
