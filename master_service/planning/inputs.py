"""What the planner is told: the work, and the workers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from coded_als.api import Dataset, JobOptions, Plan, Speeds
from coded_als.api._base import Precision
from common.arrays import ceil_div

REQUEST_SECONDS = 5e-4  # of the master's time, for each request
# One core of a recent server.
_ASSUMED_RATE, _ASSUMED_SPREAD = 15e9, 0.1


def default_stragglers(workers: int) -> int:
    return max(0, min(ceil_div(workers, 5), workers - 1))


@dataclass(frozen=True)
class Workload:
    users: int
    items: int
    entries: int
    options: JobOptions
    is_matrix: bool = False  # as opposed to a list of ratings
    master_memory: float = math.inf
    needs_float64: bool = False

    @classmethod
    def of(cls, dataset: Dataset, options: JobOptions, master_memory: float) -> Self:
        is_matrix = dataset.reading.layout == "matrix"
        return cls(dataset.users, dataset.items, dataset.entries, options, is_matrix, master_memory)

    def wishing(self, **options: object) -> Self:
        return replace(self, options=self.options.model_copy(update=options))

    def settled(self, plan: Plan) -> Self:
        return self.wishing(scheme=plan.scheme, precision=plan.precision)

    @property
    def master_bytes(self) -> int:
        """About the most that the master holds, without D. The dataset itself is only mapped."""
        options = self.options
        factors = 4 * 8 * (self.users + self.items) * options.rank
        if self.solver == "krylov":
            factors += 8 * self.side * min(self.side, 8 * options.rank)
        reshaped = options.holdout or options.binary or options.objective != "full"
        is_copied = reshaped or options.user_damping or options.item_damping or not self.is_dense
        return factors + (24 * self.entries if is_copied else 0)

    @property
    def is_dense(self) -> bool:
        return self.entries == self.users * self.items

    @property
    def solver(self) -> str:
        if self.options.solver != "auto":
            return self.options.solver
        return "krylov" if self.options.objective == "full" else "als"

    @property
    def precisions(self) -> list[Precision]:
        """Those that the job may run in, by preference."""
        if self.options.precision != "auto":
            return [self.options.precision]
        is_exact = self.options.objective == "full" and self.solver in ("als", "paper")
        if is_exact or self.is_matrix or self.needs_float64:
            return ["float64"]
        return ["float32", "float64"]

    @property
    def side(self) -> int:
        """l: the shorter side."""
        return min(self.users, self.items)

    @property
    def length(self) -> int:
        return max(self.users, self.items)

    @property
    def expected_rounds(self) -> int:
        most = self.options.max_iterations
        return min(most, 7 if self.solver == "krylov" else 25) if self.options.tolerance else most

    def stragglers(self, workers: int) -> int:
        wished = self.options.stragglers
        return default_stragglers(workers) if wished is None else wished


@dataclass(frozen=True)
class Fleet:
    workers: int
    memory: int | None = None  # the least budget of any of them
    paces: tuple[float, ...] = ()  # seconds for one multiplication, in recent tasks
    bandwidth: float = 1e9
    are_real: bool = True

    @cached_property
    def speeds(self) -> Speeds:
        rate, spread, measured = _ASSUMED_RATE, _ASSUMED_SPREAD, any(self.paces)
        if measured:
            mean = float(np.mean(self.paces))
            rate, spread = 1 / mean, float(np.std(self.paces)) / mean
        return Speeds(
            multiplications_per_second=rate,
            spread=spread,
            measured=measured,
            bandwidth=self.bandwidth,
        )
