"""What every objective's trainer is given, and the loop that they share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from coded_als.api import JobOptions, Plan
from coded_als.internal.arrays import Array
from coded_als.internal.errors import Problem
from master_service.cluster.team import Team
from master_service.training.prepare import Prepared
from master_service.training.solvers import State

Step = Callable[[State], tuple[State, float]]  # the next state, without changing this one


@dataclass(frozen=True)
class Iterate:
    """A solver's state and loss after one iteration."""

    number: int
    loss: float
    state: State


class Checkpoints(Protocol):
    """Keeps a recent iterate, for the job to resume from after a crash."""

    def load(self) -> Iterate | None: ...

    def offer(self, iterate: Iterate) -> None: ...


class Progress(Protocol):
    """Hears how far training is, to record it on the job."""

    def phase(self, name: str) -> None: ...

    def iterated(self, iteration: int, loss: float) -> None: ...

    def note(self, text: str) -> None: ...


@dataclass(frozen=True)
class Factors:
    """A model's numbers, with a row for each user and each item."""

    users: Array
    items: Array
    user_biases: Array
    item_biases: Array


@dataclass(frozen=True)
class Trained:
    """What a trainer hands back."""

    factors: Factors
    loss: float
    converged: bool


@dataclass(frozen=True)
class Context:
    """What a trainer is given: the data, the plan, and the job's ways to the outside."""

    data: Prepared
    plan: Plan  # the first one; later plans keep its scheme and precision
    initial: Factors | None  # an earlier model's factors, with zeros for the ids that it lacks
    team: Team
    progress: Progress
    checkpoint: Checkpoints

    @property
    def options(self) -> JobOptions:
        return self.data.workload.options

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
            self.team.raise_if_stopped()  # a step may need no round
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
