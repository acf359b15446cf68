"""A running job's last iterate, on disk."""

import time
from pathlib import Path

import numpy as np

from coded_als.internal.files import replacing
from coded_als.internal.npy import write_npz
from coded_als.internal.speed import master_slowdown
from master_service.training.context import Iterate

# A disk writes some hundreds of megabytes a second, so at this pace saving takes about a hundredth
# of the job's time. A crash is too rare to be worth more.
_SECONDS_PER_BYTE = 5e-7


class Checkpoint:
    """Saves a job's iterate every `seconds`, or less often if it is large, to resume from."""

    def __init__(self, path: Path, seconds: float) -> None:
        self._path, self._seconds = path, seconds
        self._saved_at, self._pause = time.monotonic(), seconds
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
        size = sum(part.nbytes for part in iterate.state.values())
        by_size = size * _SECONDS_PER_BYTE * master_slowdown()
        pause = max(self._pause, by_size if self._seconds else 0)
        if save_if_due and started >= self._saved_at + pause:
            self.flush()
            self._saved_at = time.monotonic()
            # So that even on a slow disk, saving takes no more than a tenth of the job's time.
            self._pause = max(self._seconds, 9 * (self._saved_at - started))

    def flush(self) -> None:
        """Save the last iterate offered, unless it is saved already."""
        if iterate := self._unsaved:
            fields = {
                "number": iterate.number,
                "loss": iterate.loss,
                "converged": iterate.converged,
            }
            with replacing(self._path) as file:
                write_npz(file, fields | iterate.state)
            self._unsaved = None
