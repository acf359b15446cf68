"""A search's finished trials, kept on disk so that none is run twice."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, TypeAdapter

from coded_als.api import Trial
from coded_als.internal.files import replacing


class Result(BaseModel):
    """A finished trial, with what the search needs to compare it with others."""

    trial: Trial
    folds: list[float]  # its score on each of some groups of users; higher is better

    @property
    def options(self) -> dict[str, Any]:
        return self.trial.options

    @property
    def score(self) -> float:
        return float(np.mean(self.folds))

    def noise_against(self, other: "Result") -> float:
        """Return the standard error of the difference between two scores, on the same users."""
        return float(np.std(np.subtract(self.folds, other.folds), ddof=1)) / math.sqrt(
            len(self.folds)
        )


_RESULTS = TypeAdapter(dict[str, Result])


class Journal:
    """Results by a key that names their trial, in the order in which they were added."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.results = _RESULTS.validate_json(path.read_bytes()) if path.exists() else {}

    def add(self, key: str, result: Result) -> None:
        self.results[key] = result
        with replacing(self._path) as file:
            file.write(_RESULTS.dump_json(self.results))
