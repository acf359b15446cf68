"""What the planner is told: the work, and the workers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from coded_als.internal.arrays import ceil_div
from coded_als.internal.objectives import objective_of
from coded_als.internal.objectives.base import Objective
from coded_als.internal.schema.base import Precision
from coded_als.internal.schema.datasets import Dataset
from coded_als.internal.schema.options import JobOptions
from coded_als.internal.schema.plans import Plan, PlanRequest, Speeds

REQUEST_SECONDS = 5e-4  # of the master's time, for each request
# One core of a recent server.
_ASSUMED_RATE, _ASSUMED_SPREAD = 15e9, 0.1


def default_stragglers(workers: int) -> int:
    """Return a fifth of the workers, rounded up, but never all of them."""
    return max(0, min(ceil_div(workers, 5), workers - 1))


@dataclass(frozen=True)
class Workload:
    """A job as the planner sees it: the shape of its data, its options, and the master's room."""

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

    @classmethod
    def of_shape(cls, request: PlanRequest, master_memory: float) -> Self:
        """Return the workload of a request that gives users and items in place of a dataset."""
        users, items = request.users or 1, request.items or 1
        entries = min(request.entries or users * items, users * items)
        return cls(users, items, entries, request, not request.entries, master_memory)

    @cached_property
    def objective(self) -> Objective:
        return objective_of(self.options)

    def with_options(self, **options: object) -> Self:
        return replace(self, options=self.options.model_copy(update=options))

    def bound_to(self, plan: Plan) -> Self:
        """Return this workload with the scheme and precision that its data has been put into."""
        return self.with_options(scheme=plan.scheme, precision=plan.precision)

    @property
    def master_bytes(self) -> int:
        """About the most that the master holds, without D. The dataset itself is only mapped."""
        options = self.options
        factors = 4 * 8 * (self.users + self.items) * options.rank
        if self.solver == "krylov":
            factors += 8 * self.side * min(self.side, 8 * options.rank)
        reshaped = options.holdout or options.binary or not self.objective.is_linear
        is_copied = reshaped or options.user_damping or options.item_damping or not self.is_dense
        return factors + (24 * self.entries if is_copied else 0)

    @property
    def is_dense(self) -> bool:
        return self.entries == self.users * self.items

    @property
    def solver(self) -> str:
        if self.options.solver != "auto":
            return self.options.solver
        return "krylov" if self.objective.is_linear else "als"

    @property
    def precisions(self) -> list[Precision]:
        """Those that the job may run in, by preference."""
        if self.options.precision != "auto":
            return [self.options.precision]
        is_exact = self.objective.is_linear and self.solver in ("als", "paper")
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
    """The workers as the planner sees them."""

    workers: int
    memory: int | None = None  # the least budget of any of them
    paces: tuple[float, ...] = ()  # seconds for one multiplication, in recent tasks
    bandwidth: float = 1e9
    are_real: bool = True
    budgets: tuple[tuple[str, int], ...] = ()  # each real worker's address and memory budget

    def overridden_by(self, request: PlanRequest) -> Self:
        """Return this fleet with the figures that a what-if request gives in place of its own."""
        is_imagined = request.workers or request.worker_memory
        return replace(
            self,
            workers=request.workers or self.workers,
            are_real=not request.workers,
            memory=request.worker_memory or self.memory,
            bandwidth=request.bandwidth or self.bandwidth,
            budgets=() if is_imagined else self.budgets,
        )

    def and_roomier_parts(self) -> Iterator[Self]:
        """Yield this fleet, and then what is left as its smallest workers are taken away."""
        yield self
        # Workers within a quarter of the smallest go together, which keeps the steps few.
        kept = tuple(each for each in self.budgets if each[1] > 1.25 * (self.memory or 0))
        if kept:
            least = min(budget for _, budget in kept)
            part = replace(self, workers=len(kept), memory=least, budgets=kept)
            yield from part.and_roomier_parts()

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
