"""What a family's search is built from: trials, hill climbing, and shared candidate values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from coded_als.base.arrays import Array
from coded_als.solvers.context import Context, Trained
from coded_als.solvers.prepared import Prepared

_Result = TypeVar("_Result")
Options = dict[str, Any]
HALF_LIVES, SAFE_HALF_LIFE = [0.5, 1, 2, 4, 8, 16, 32, 64, 128], 2  # values of `recency`


@dataclass(frozen=True)
class Result:
    """A finished trial: its options, and its score on each fold, which is a group of users."""

    options: Options
    folds: Sequence[float]  # higher is better

    @property
    def score(self) -> float:
        return float(np.mean(self.folds))

    def noise_against(self, other: "Result") -> float:
        """Return the standard error of the difference between two scores, on the same users."""
        deviation = float(np.std(np.subtract(self.folds, other.folds), ddof=1))
        return deviation / math.sqrt(len(self.folds))


class TrialRunner(ABC):
    """Runs a search's trials on one validation split. `search/trials.py` implements it.

    `stated` has the options that the user fixed, which override those of any trial.
    """

    def __init__(self, data: Prepared, stated: Options) -> None:
        self.data, self.stated, self.results = data, stated, list[Result]()

    @abstractmethod
    def objective(self, options: Options) -> Any:
        """Return the `Objective` of these options, which has a default for each one left out."""

    @abstractmethod
    def train(self, options: Options, trainer: Callable[[Context[Any]], _Result]) -> _Result | None:
        """Return what a trainer makes of these options, or None if that does not fit in memory."""

    @abstractmethod
    def score(
        self,
        options: Options,
        trained: Trained,
        ranks: Sequence[int],
        weights: Array | None = None,
        popularities: Sequence[float] = (),
    ) -> Sequence[Any]:
        """Score the factors once for each of the ascending `ranks`, on that many first columns.

        `weights` multiply the columns first. A result at the highest rank follows for each of the
        other `popularities`, which suit only a model without biases. The results are opaque, for a
        `measure` to return.
        """

    @abstractmethod
    def run(
        self,
        options: Options,
        measure: Callable[[Options], Any] | None = None,
        cut_from: int | None = None,
    ) -> Result | None:
        """Return the result of a trial, or None if it does not fit in memory.

        `measure` replaces training and scoring, and returns one of the results of `score`.
        `cut_from` is the rank of the larger model that this one is a truncation of. It is part of
        the trial's key, so that such a trial is not mistaken for a plain one.
        """

    def climb(
        self,
        start: Result,
        name: str,
        ladder: Sequence[Any],
        run: Callable[[Options], Result | None] | None = None,
    ) -> Result:
        """Step the option `name` through the ascending values in `ladder` while the score rises.

        It tries higher values first, and lower ones if that gains nothing. Return the best result.
        """
        if name in self.stated or not ladder:
            return start
        now, run = getattr(self.objective(start.options), name), run or self.run
        for rungs in ([r for r in ladder if r > now], [r for r in reversed(ladder) if r < now]):
            best = start
            for rung in rungs:
                result = run(best.options | {name: rung})
                if not result or result.score <= best.score:
                    break
                best = result
            if best is not start:
                return best
        return start


class BaseSearch(ABC):
    """Chooses which options of one family to try, and in which order."""

    def __init__(self, runner: TrialRunner) -> None:
        self.runner = runner

    @staticmethod
    @abstractmethod
    def safe_options(data: Prepared, stated: Options) -> Options:
        """Return options that do well on most data, to start from or to fall back on."""

    def first_trial(self, safe: Options) -> Result | None:
        """Return the result of the safe options."""
        return self.runner.run(safe)

    @abstractmethod
    def improve(self, start: Result) -> None:
        """Run the trials that lead from a first result to the best."""

    def first_in_order(self, start: Result) -> tuple[Result, Result]:
        """Return a trial with recency and the same without, to test if the entries' order helps."""
        return self.runner.run(start.options | {"recency": SAFE_HALF_LIFE}) or start, start

    def improve_in_order(self, start: Result) -> None:
        """Do what `improve` does, and also search the options that use the entries' order."""
        self.improve(start)
        self.runner.climb(
            max(self.runner.results, key=lambda each: each.score), "recency", HALF_LIVES
        )

    @staticmethod
    def final_options(options: Options) -> Options:
        """Return the options to train a winning trial with, on all the data."""
        return options


def doubling_ranks(data: Prepared, most: int) -> list[int]:
    """Return the powers of two up to `most` that are below the data's shorter side."""
    return [2**n for n in range(most.bit_length()) if 2**n < max(2, data.side)]


def safe_rank(data: Prepared) -> int:
    """Return the rank to start from: 64, or less if there are few users, items or entries."""
    most = min(64, data.side // 8, int((len(data.values) / 16) ** 0.5))
    return doubling_ranks(data, max(1, most))[-1]


def value_choices(data: Prepared, stated: Options) -> list[Options]:
    """Return the settings of `binary` and `transform` to try for ranking, the safest first."""
    if "binary" in stated and (stated["binary"] or "transform" in stated):
        return [{}]
    plain: Options = {}
    ones, log = plain | {"binary": True}, plain | {"transform": "log"}
    lowest, highest = float(data.values.min()), float(data.values.max())
    if lowest == highest > 0:
        choices = [ones, plain]
        return [next(c for c in choices if _agrees(c, stated))]
    if data.has_all_cells:  # `binary` would make all cells equal
        choices = [plain, log]
    elif lowest < 0:  # `binary` would turn dislikes into likes
        choices = [plain, log, ones]
    else:
        choices = [ones, log, plain]
    return [choice for choice in choices if _agrees(choice, stated)]


def with_values(options: Options, choice: Options) -> Options:
    """Return the options with the `binary` and `transform` of `choice` in place of their own."""
    return options | {"binary": False, "transform": "none"} | choice


def _agrees(choice: Options, stated: Options) -> bool:
    if choice.get("binary"):
        return "binary" not in stated and stated.get("transform", "none") == "none"
    return not choice or "transform" not in stated


def two_digits(number: float) -> float:
    """Return the number rounded, so that the options that win are easy to read and to type."""
    return float(f"{number:.2g}")
