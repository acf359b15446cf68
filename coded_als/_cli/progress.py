"""Shows a running job on standard error."""

from typing import Self

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from coded_als._cli.output import console, say
from coded_als._cli.results import describe_trial
from coded_als.api import Job


class JobDisplay:
    """A progress bar to call with each new state of a job. `job` holds the latest state."""

    job: Job

    def __init__(self) -> None:
        screen = console(stderr=True)
        self._bar = Progress(
            BarColumn(20),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=screen,
            transient=True,
            disable=not screen.is_terminal,
        )
        self._task = self._bar.add_task("queued", total=None)
        self._said: set[str] = set()

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.stop()

    def __call__(self, job: Job) -> None:
        self.job = job
        # Every trial has a plan of its own, so a search shows only the winner's.
        is_searching = job.spec.tune and job.phase not in ("iterate", "finish") and not job.ended
        lines = [describe_trial(trial) for trial in job.trials]
        lines += [f"Plan: {job.plan.reason}"] if job.plan and not is_searching else []
        for line in lines + [f"Note: {note}" for note in job.notes]:
            if line not in self._said:
                self._said.add(line)
                say(line)
        step = f"trial {len(job.trials) + 1}" if is_searching else f"iteration {job.iteration}"
        status = f"{job.phase or job.state}, {step}"
        if job.loss is not None:
            status += f", loss {job.loss:.6g}"
        if job.rounds:
            status += f", {job.answers.cancelled} stragglers cancelled"
        total = (
            None
            if is_searching
            else (job.best or {}).get("max_iterations", job.spec.max_iterations)
        )
        self._bar.update(self._task, description=status, completed=job.iteration, total=total)
