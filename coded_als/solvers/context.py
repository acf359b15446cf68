"""What a family's trainer is given and hands back, and the loop that all trainers share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.solvers.backend import Backend
from coded_als.solvers.objective import Objective
from coded_als.solvers.prepared import Prepared

_Objective = TypeVar("_Objective", bound=Objective, covariant=True)
# All that a solver carries from one iteration to the next: arrays, or what NumPy can make into one.
State = dict[str, Any]
# Returns the next state and its loss. The given state must stay valid, as it may yet be saved.
Step = Callable[[State], tuple[State, float]]


@dataclass(frozen=True)
class Iterate:
    """A solver's state and loss after one iteration."""

    number: int
    loss: float
    state: State
    converged: bool = False


class Checkpoints:
    """Keeps a recent iterate, for a job to resume from after a crash. This base keeps none."""

    def begin(self, problem: str) -> str | None:
        """Drop a saved iterate unless it has this `problem` key. Return its precision if kept."""
        return None

    def load(self) -> Iterate | None:
        return None

    def offer(self, iterate: Iterate, *, save_if_due: bool) -> None:
        """Take an iterate, to be saved if the job stops, or now if a checkpoint is due."""


class Progress:
    """Receives a training's progress. This base class ignores it, and trials use it."""

    def phase(self, name: str) -> None: ...

    def iterated(self, iteration: int, loss: float) -> None: ...

    def note(self, text: str) -> None: ...


@dataclass(frozen=True)
class Schedule:
    """The job options that say how an objective is minimised, and for how long."""

    solver: str
    seed: int
    max_iterations: int
    tolerance: float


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
    regularization: float  # the λ that was in force


@dataclass(frozen=True)
class Context(Generic[_Objective]):
    """What a trainer is given: objective, data, backend, and the job's progress and checkpoints."""

    objective: _Objective
    data: Prepared
    schedule: Schedule
    backend: Backend
    raise_if_stopped: Callable[[], None]
    initial: Factors | None = None  # an earlier model's factors, with zeros for ids that it lacks
    progress: Progress = field(default_factory=Progress)
    checkpoints: Checkpoints = field(default_factory=Checkpoints)

    def iterate(
        self,
        step: Step,
        start: State,
        *,
        rounding: float = 0,
        untrained_loss: float = math.inf,
        second_loss: Callable[[State], float] | None = None,
    ) -> Iterate:
        """Step until the loss settles or the iterations run out, and return the last iterate.

        The loss has settled once a step gains at most tolerance · scale + `rounding`. The scale is
        the loss, or the total gain since `untrained_loss` if that is less: on sparse data the loss
        stays close to its untrained value. Any `second_loss` must have settled too.
        """
        self.progress.phase("iterate")
        schedule = self.schedule

        def is_settled(before: float, after: float) -> bool:
            scale = min(before, untrained_loss - after)
            return (
                bool(schedule.tolerance) and before - after <= schedule.tolerance * scale + rounding
            )

        last = self.checkpoints.load()
        if last:
            self.progress.note(f"resumed from the checkpoint after iteration {last.number}")
            self.progress.iterated(last.number, last.loss)
        while not last or not (last.converged or last.number >= schedule.max_iterations):
            self.raise_if_stopped()
            state, loss = step(last.state if last else start)
            if not math.isfinite(loss):
                raise Problem("the loss overflowed; scale the ratings down, or use float64")
            converged = bool(last and is_settled(last.loss, loss))
            if last and converged and second_loss:
                converged = is_settled(second_loss(last.state), second_loss(state))
            last = Iterate(last.number + 1 if last else 1, loss, state, converged)
            self.progress.iterated(last.number, loss)
            is_last = converged or last.number >= schedule.max_iterations
            self.checkpoints.offer(last, save_if_due=not is_last)
        self.progress.phase("finish")
        return last
