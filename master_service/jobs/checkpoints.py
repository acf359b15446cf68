"""A running job's last iterate, on disk."""

import time
from pathlib import Path

import numpy as np

from coded_als.api import Job
from coded_als.base.files import replacing
from coded_als.base.npy import write_npz
from coded_als.planning.speed import master_slowdown
from coded_als.solvers.context import Checkpoints, Iterate
from master_service.backend.vectors import ItemShuffle, ShardedVectors

# The least pause between saves, for each byte saved. A disk writes some hundreds of megabytes a
# second, so saving takes about a hundredth of the job's time. A crash is too rare to be worth more.
_SECONDS_PER_BYTE = 5e-7


class CheckpointFile(Checkpoints):
    """Saves a job's iterate every `seconds`, or less often if it is large, to resume from."""

    def __init__(self, job: Job, path: Path, seconds: float) -> None:
        self._job, self._path, self._seconds = job, path, seconds
        self._saved_at, self._pause = time.monotonic(), seconds
        self._problem = ""
        self._unsaved: Iterate | None = None

    def begin(self, problem: str) -> str | None:
        self._problem, plan = problem, self._job.plan
        if self._path.exists():
            # Before 0.3.0 a checkpoint named no problem. It is trusted unless the job has a search.
            unnamed = "" if self._job.spec.tune else problem
            with np.load(self._path, allow_pickle=False) as file:
                if str(file.get("problem", unnamed)) == problem:
                    return str(file.get("precision", plan.precision if plan else "")) or None
            self._path.unlink()
        # With nothing to resume from, an earlier run's progress is lost.
        self._job.iteration, self._job.loss = 0, None
        return None

    def load(self) -> Iterate | None:
        if not self._path.exists():
            return None
        with np.load(self._path, allow_pickle=False) as file:
            state = {name: file[name] for name in file if name not in ("problem", "precision")}
        if "mixed V" in state:  # version 0.2.0 kept the items in the workers' order
            mixed = state.pop("mixed V")
            state["V"] = mixed[ItemShuffle(len(mixed)).places]
        converged = bool(state.pop("converged", False))
        return Iterate(int(state.pop("number")), float(state.pop("loss")), state, converged)

    def offer(self, iterate: Iterate, *, save_if_due: bool) -> None:
        started = time.monotonic()
        size = sum(part.nbytes for part in iterate.state.values())
        by_size = size * _SECONDS_PER_BYTE * master_slowdown()
        pause = max(self._pause, by_size if self._seconds else 0)
        is_due = save_if_due and started >= self._saved_at + pause
        remote = [p for p in iterate.state.values() if isinstance(p, ShardedVectors) and p.lineage]
        if remote and not is_due:
            return  # keep the earlier iterate: a job that has stopped could not gather this one
        for vectors in remote:
            vectors.gather()
        self._unsaved = iterate
        if is_due:
            self.flush()
            self._saved_at = time.monotonic()
            # So that even on a slow disk, saving takes no more than a tenth of the job's time.
            self._pause = max(self._seconds, 9 * (self._saved_at - started))

    def flush(self) -> None:
        """Save the last iterate that the master has, unless it is saved already."""
        if iterate := self._unsaved:
            fields = {
                "number": iterate.number,
                "loss": iterate.loss,
                "converged": iterate.converged,
                "problem": self._problem,
                "precision": self._job.plan.precision if self._job.plan else "",
            }
            with replacing(self._path) as file:
                write_npz(file, fields | iterate.state)
            self._unsaved = None
