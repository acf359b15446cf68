"""What every objective's trainer is given, and the loop that they share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from coded_als.api import JobOptions, Plan
from common.arrays import Array
from common.errors import Problem
from master_service.cluster.team import Team
from master_service.planning.inputs import Fleet, Workload
from master_service.planning.planner import nearest_plan

_State = TypeVar("_State")
_DEFAULT_REGULARIZATION = {"full": 0.0, "implicit": 20.0, "explicit": 0.15}


class Progress(Protocol):
    def phase(self, name: str) -> None: ...

    def iterated(self, iteration: int, loss: float) -> None: ...

    def note(self, text: str) -> None: ...


@dataclass(frozen=True)
class Factors:
    users: Array
    items: Array
    user_biases: Array
    item_biases: Array


@dataclass(frozen=True)
class Trained:
    factors: Factors
    loss: float
    converged: bool


@dataclass(frozen=True)
class Context:
    workload: Workload
    team: Team
    progress: Progress

    @property
    def options(self) -> JobOptions:
        return self.workload.options

    @property
    def regularization(self) -> float:
        given = self.options.regularization
        return _DEFAULT_REGULARIZATION[self.options.objective] if given is None else given

    def plan(self) -> Plan:
        """The first plan. Later ones keep its scheme and precision, which the data is put into."""
        workload = self.workload

        def planner(fleet: Fleet) -> Plan:
            nonlocal workload
            plan = nearest_plan(workload, fleet)
            settled = {"scheme": plan.scheme, "precision": plan.precision}
            workload = replace(workload, options=workload.options.model_copy(update=settled))
            return plan

        return self.team.start(planner)

    def iterate(
        self, steps: Iterator[tuple[_State, float]], noise: float
    ) -> tuple[_State, float, bool]:
        """Step until the loss settles to within tolerance or `noise`, and say whether it did."""
        self.progress.phase("iterate")
        tolerance, previous = self.options.tolerance, None
        for iteration in range(1, self.options.max_iterations + 1):
            state, loss = next(steps)
            if not math.isfinite(loss):
                raise Problem("the loss overflowed; scale the ratings down, or use float64")
            self.progress.iterated(iteration, loss)
            if (
                tolerance
                and previous is not None
                and previous - loss <= tolerance * previous + noise
            ):
                return state, loss, True
            previous = loss
        return state, loss, False
