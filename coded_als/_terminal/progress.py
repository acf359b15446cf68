"""Shows a running job, or an export, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Self

from coded_als._terminal.output import console, is_watched, say
from coded_als._terminal.results import describe_trial
from coded_als.api import Job
from coded_als.schema.jobs import COMPILING

_LINE_SECONDS = 2.0  # between lines of progress, where no bar can be drawn


class JobDisplay:
    """A progress bar to call with each new state of a job. `job` holds the latest state."""

    job: Job

    def __init__(self) -> None:
        self._bar, self._said = _Bar(), set[str]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def __call__(self, job: Job) -> None:
        self.job = job
        # Every trial has a plan of its own, so a search shows only the winner's.
        is_searching = job.spec.tune and job.phase not in ("iterate", "finish") and not job.ended
        is_early = job.spec.learn and job.phase not in ("iterate", "finish")
        lines = [describe_trial(trial) for trial in job.trials]
        if job.waiting_for:
            who = f"Queued in place {job.place}; it" if job.place else "The job"
            lines.append(f"{who} waits for {job.waiting_for}")
        lines += (
            [f"Plan: {job.plan.reason}"] if job.plan and not is_searching and not is_early else []
        )
        for line in lines + [f"Note: {note}" for note in job.notes]:
            if line not in self._said:
                self._said.add(line)
                say(line)
        step = f"trial {len(job.trials) + 1}" if is_searching else f"iteration {job.iteration}"
        is_compiling = job.waiting_for == COMPILING
        status = "compiling" if is_compiling else job.phase or job.state
        status += "" if is_early else f", {step}"
        if job.loss is not None and not is_early:
            status += f", loss {job.loss:.6g}"
        if job.rounds:
            status += f", {job.answers.cancelled} stragglers cancelled"
        total = (
            None
            if is_searching or job.spec.learn
            else (job.best or {}).get("max_iterations", job.spec.max_iterations)
        )
        self._bar.show(status, job.iteration, total)


@contextmanager
def users_display() -> Iterator[Callable[[int, int], None]]:
    """Yield a function to tell how many users are done, and of how many."""
    with closing(_Bar()) as bar:
        said_at = time.monotonic()

        def show(done: int, total: int) -> None:
            nonlocal said_at
            text = f"{done:,} of {total:,} users"
            bar.show(text, done, total)
            if not is_watched() and (done == total or time.monotonic() > said_at + _LINE_SECONDS):
                said_at = time.monotonic()
                say(text)

        yield show


class _Bar:
    """A bar that vanishes when it is closed. It is drawn only where a person is watching."""

    def __init__(self) -> None:
        self._drawn = None
        if is_watched():
            from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

            text = TextColumn("{task.description}", markup=False)
            columns = BarColumn(20), TimeElapsedColumn(), text
            self._drawn = Progress(*columns, console=console(stderr=True), transient=True)
            self._task = self._drawn.add_task("", total=None)
            self._drawn.start()

    def show(self, text: str, done: int, total: int | None) -> None:
        if self._drawn:
            self._drawn.update(self._task, description=text, completed=done, total=total)

    def close(self) -> None:
        if self._drawn:
            self._drawn.stop()
