"""What the planner is told: the work, and the workers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from coded_als.base.arrays import ceil_div
from coded_als.base.scratch import entries_in_memory
from coded_als.factorizations import objective_of
from coded_als.factorizations.full.sizes import (
    WINDOW,
    basis_capacity,
    extra_first_rounds,
    first_width,
    rounds_per_iteration,
)
from coded_als.planning.costs import ASSUMED_RATE
from coded_als.schema.base import Precision
from coded_als.schema.datasets import Dataset
from coded_als.schema.learning import factor_options
from coded_als.schema.options import JobOptions
from coded_als.schema.plans import Plan, PlanRequest, Speeds
from coded_als.solvers.objective import Objective

# What workers hold of a dataset: all of its rows, a block for each group of the column code,
# replicated blocks, or coded shares of D.
Layout = Literal["whole", "groups", "blocks", "gram"]

_ASSUMED_SPREAD = 0.1


def default_stragglers(workers: int) -> int:
    """Return a fifth of the workers, rounded up, but never all of them."""
    return max(0, min(ceil_div(workers, 5), workers - 1))


def bytes_of(precision: Precision) -> int:
    return 4 if precision == "float32" else 8


@dataclass(frozen=True)
class Workload:
    """A job as the planner sees it: the shape of its data, its options, and the master's room."""

    users: int
    items: int
    entries: int
    options: JobOptions
    is_matrix: bool = False  # whether the data came as a matrix, and not as a list of ratings
    master_memory: float = math.inf
    needs_float64: bool = False
    dataset: str | None = None
    master_slowdown: float = 1  # multiplies the master's times in `costs`
    running_as: Literal["coded", "replicated"] | None = None  # a running job keeps its scheme
    has_transition_rows: bool = False  # such a matrix is held whole in the master's memory
    trainings: int = 1  # 2 for a refresh, which first trains a validation model

    @classmethod
    def of(
        cls, dataset: Dataset, options: JobOptions, master_memory: float, master_slowdown: float
    ) -> Self:
        if getattr(options, "learn", None):
            options = factor_options(options, dataset.users, dataset.items)
        return cls(
            dataset.users,
            dataset.items,
            dataset.entries,
            options,
            is_matrix=dataset.reading.layout == "matrix",
            master_memory=master_memory,
            dataset=dataset.id,
            master_slowdown=master_slowdown,
        )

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

    def as_factored(self, entries: int | None = None) -> Self:
        """Return the workload of the matrix that is factored: with any transitions, as more rows.

        `entries` is that matrix's count of entries. Without it, an upper bound is used.
        """
        if not self.options.transitions:
            return self
        most = self.entries + min(2 * WINDOW * self.entries, self.items**2)
        taller = replace(self, users=self.users + self.items, entries=entries or most, dataset=None)
        return replace(taller, has_transition_rows=True).with_options(binary=False, transitions=0)

    def bound_to(self, plan: Plan) -> Self:
        """Return this workload fixed to a running plan's scheme and precision."""
        return replace(self.with_options(precision=plan.precision), running_as=plan.scheme)

    @cached_property
    def master_bytes(self) -> int:
        """About the most that the master holds, without D. The dataset itself is only mapped."""
        if self.options.transitions:
            return self.as_factored().master_bytes
        options, number = self.options, bytes_of(self.precisions[0])
        factors = 5 * number * (self.users + self.items) * options.rank
        if self.solver == "krylov":
            factors += number * self.side * min(self.side, basis_capacity(options.rank))
        reshaped = options.holdout or options.binary or not self.objective.is_linear
        is_copied = reshaped or options.user_damping or options.item_damping or not self.is_dense
        held = self.entries if self.is_dense or self.has_transition_rows else self.entries_in_memory
        return factors + (24 * held if is_copied or self.has_transition_rows else 0)

    @property
    def entries_in_memory(self) -> int:
        """How many entries a copy of sparse ratings keeps in memory. A larger one is on disk."""
        return min(self.entries, entries_in_memory(self.master_memory))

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
        """The precisions that the job may run in, the preferred one first."""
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
        """The longer side."""
        return max(self.users, self.items)

    @property
    def width(self) -> int:
        """How many vectors one round multiplies."""
        return first_width(self.options.rank, self.solver, bool(self.options.initial_model))

    @property
    def expected_iterations(self) -> int:
        """A guess from MovieLens and Gowalla, at the default tolerance."""
        most, rank = self.options.max_iterations, self.options.rank
        if not self.options.tolerance:
            return most
        if self.options.initial_model:  # measured with a fiftieth of the ratings new: 2 to 9
            return min(most, 4)
        if self.solver == "krylov":
            return min(most, 9 if rounds_per_iteration(rank) == 1 else 6)
        return min(most, 25)

    @property
    def expected_rounds(self) -> int:
        """How many rounds of the product DB the job is expected to take."""
        rank, width = self.options.rank, self.width
        return self.expected_iterations * ceil_div(rank, width) + extra_first_rounds(rank, width)

    def entry_bytes(self, precision: Precision) -> int:
        """Return the bytes of one entry of a sparse share: its column, and any value."""
        return 4 if self.options.binary else 4 + bytes_of(precision)

    def stragglers(self, workers: int) -> int:
        asked = self.options.stragglers
        return default_stragglers(workers) if asked is None else asked


@dataclass(frozen=True)
class ClusterSpec:
    """The workers as the planner sees them: their number, memory and speed."""

    workers: int
    memory: int | None = None  # the least budget of any of them
    paces: tuple[float, ...] = ()  # seconds for one unit of work, in recent tasks
    bandwidth: float = 1e9
    are_real: bool = True  # false for the made-up workers of a what-if request
    budgets: tuple[tuple[str, int], ...] = ()  # each real worker's address and memory budget
    cores: float = 1  # for each worker; fewer if they are slow, under a quota, or shared
    # If workers run on the master's machine: the bytes that they share with it, and their number.
    beside_master: tuple[float, int] | None = None
    has_peers: bool = True  # whether the workers can fetch from each other
    kept: frozenset[tuple[str, str]] = frozenset()  # datasets and layouts that all of them hold

    def overridden_by(self, request: PlanRequest) -> Self:
        """Return a copy with the figures that a what-if request gives in place of these."""
        cluster = replace(self, bandwidth=request.bandwidth or self.bandwidth)
        if request.worker_memory:
            cluster = replace(cluster, memory=request.worker_memory, budgets=(), beside_master=None)
        if not request.workers:
            return cluster
        return type(self)(
            request.workers, cluster.memory, self.paces, cluster.bandwidth, are_real=False
        )

    def and_roomier_parts(self) -> Iterator[Self]:
        """Yield all the workers, and then ever fewer, without those that have the least memory."""
        yield self
        # Workers within a quarter of the smallest go together, which keeps the steps few.
        kept = tuple(each for each in self.budgets if each[1] > 1.25 * (self.memory or 0))
        if kept:
            least = min(budget for _, budget in kept)
            part = replace(self, workers=len(kept), memory=least, budgets=kept)
            yield from part.and_roomier_parts()

    def first(self, workers: int) -> Self:
        """Return the first `workers` alone. Of their kept shares, only whole matrices count."""
        kept = frozenset(each for each in self.kept if each[1] == "whole")
        return replace(self, workers=workers, budgets=self.budgets[:workers], kept=kept)

    def room(self, master_bytes: float) -> float:
        """Return the bytes that each worker has room for, while the master holds these."""
        shared, tenants = self.beside_master or (math.inf, 1)
        beside = max(0, shared - master_bytes) / min(tenants, self.workers)
        return min(math.inf if self.memory is None else self.memory, beside)

    @cached_property
    def speeds(self) -> Speeds:
        rate, spread, measured = ASSUMED_RATE * self.cores, _ASSUMED_SPREAD, any(self.paces)
        if measured:
            # Medians, since a task that had to compile its loops says nothing of the next.
            middle = float(np.median(self.paces)) or max(self.paces)
            deviation = 1.48 * float(np.median(np.abs(np.subtract(self.paces, middle))))
            rate, spread = 1 / middle, deviation / middle
        return Speeds(
            multiplications_per_second=rate,
            spread=spread,
            measured=measured,
            bandwidth=self.bandwidth,
        )
