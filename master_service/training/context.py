"""What every objective's trainer is given, and the loop that they share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from coded_als.api import JobOptions, Plan
from common.arrays import Array
from common.errors import Problem
from master_service.cluster.team import Team
from master_service.planning.inputs import Fleet, Workload
from master_service.planning.planner import nearest_plan
from master_service.training.solvers import State

_DEFAULT_REGULARIZATION = {"full": 0.0, "implicit": 20.0, "explicit": 0.15}


Step = Callable[[State], tuple[State, float]]  # the next state, without changing this one


@dataclass(frozen=True)
class Iterate:
    number: int
    loss: float
    state: State


class Checkpoints(Protocol):
    def load(self) -> Iterate | None: ...

    def offer(self, iterate: Iterate) -> None: ...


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
    checkpoint: Checkpoints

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
            workload = workload.settled(plan)
            return plan

        return self.team.start(planner)

    def iterate(
        self, step: Step, start: State, noise: float, gauge: Callable[[State], float] | None = None
    ) -> tuple[Iterate, bool]:
        """Step until the loss settles to within tolerance or `noise`, and say whether it did.

        `gauge` is a second loss that must have settled too.
        """
        self.progress.phase("iterate")
        options = self.options

        def is_settled(before: float, after: float) -> bool:
            return before - after <= options.tolerance * before + noise

        if last := self.checkpoint.load():
            self.progress.note(f"resumed from the checkpoint after iteration {last.number}")
        while True:
            self.team.check()  # a step may need no round
            state, loss = step(last.state if last else start)
            if not math.isfinite(loss):
                raise Problem("the loss overflowed; scale the ratings down, or use float64")
            current = Iterate(last.number + 1 if last else 1, loss, state)
            self.progress.iterated(current.number, loss)
            if (
                options.tolerance
                and last
                and is_settled(last.loss, loss)
                and (not gauge or is_settled(gauge(last.state), gauge(state)))
            ):
                return current, True
            if current.number >= options.max_iterations:
                return current, False
            self.checkpoint.offer(last := current)
