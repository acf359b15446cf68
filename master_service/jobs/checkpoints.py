"""A running job's last iterate, on disk."""

import time
from pathlib import Path

import numpy as np

from coded_als.internal.files import replacing
from master_service.training.context import Iterate


class Checkpoint:
    """Saves a job's iterate about every `seconds`, and gives it back after a restart."""

    def __init__(self, path: Path, seconds: float) -> None:
        self._path, self._seconds = path, seconds
        self._due = time.monotonic() + seconds
        self._unsaved: Iterate | None = None

    def load(self) -> Iterate | None:
        if not self._path.exists():
            return None
        with np.load(self._path, allow_pickle=False) as file:
            state = dict(file)
        return Iterate(int(state.pop("number")), float(state.pop("loss")), state)

    def offer(self, iterate: Iterate) -> None:
        """Saves it if one is due. Saving never takes more than a tenth of the job's time."""
        self._unsaved = iterate
        if (started := time.monotonic()) >= self._due:
            self.flush()
            ended = time.monotonic()
            self._due = ended + max(self._seconds, 9 * (ended - started))

    def flush(self) -> None:
        if iterate := self._unsaved:
            with replacing(self._path) as file:
                fields = {"number": iterate.number, "loss": iterate.loss}
                np.savez(file, allow_pickle=False, **fields, **iterate.state)
            self._unsaved = None
