"""A running job's last iterate, on disk."""

import time
from pathlib import Path

import numpy as np

from coded_als.internal.npy import save_npz
from master_service.training.context import Iterate


class Checkpoint:
    """Saves a job's iterate about every `seconds`, and gives it back after a restart."""

    def __init__(self, path: Path, seconds: float) -> None:
        self._path, self._seconds = path, seconds
        self._due = time.monotonic() + seconds
        self._unsaved: Iterate | None = None

    @property
    def exists(self) -> bool:
        return self._path.exists()

    def load(self) -> Iterate | None:
        if not self.exists:
            return None
        with np.load(self._path, allow_pickle=False) as file:
            state = dict(file)
        converged = bool(state.pop("converged", False))
        return Iterate(int(state.pop("number")), float(state.pop("loss")), state, converged)

    def offer(self, iterate: Iterate, *, save_if_due: bool) -> None:
        self._unsaved = iterate
        started = time.monotonic()
        if save_if_due and started >= self._due:
            self.flush()
            ended = time.monotonic()
            # So saving never takes more than a tenth of the job's time.
            self._due = ended + max(self._seconds, 9 * (ended - started))

    def flush(self) -> None:
        """Save the last iterate offered, unless it is saved already."""
        if iterate := self._unsaved:
            fields = {
                "number": iterate.number,
                "loss": iterate.loss,
                "converged": iterate.converged,
            }
            save_npz(self._path, fields | iterate.state)
            self._unsaved = None
