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

# Returns the next state and its loss. The given state must stay valid, as it may yet be saved.
Step = Callable[[State], tuple[State, float]]


@dataclass(frozen=True)
class Iterate:
    """A solver's state and loss after one iteration."""

    number: int
    loss: float
    state: State
    converged: bool = False


class Checkpoints(Protocol):
    """Keeps a recent iterate, for the job to resume from after a crash."""

    def load(self) -> Iterate | None: ...

    def offer(self, iterate: Iterate, *, save_if_due: bool) -> None:
        """Take an iterate, to be saved if the job stops, or now if a checkpoint is due."""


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
    regularization: float  # the λ that was in force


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
        self,
        step: Step,
        start: State,
        *,
        rounding: float = 0,
        untrained_loss: float = math.inf,
        second_loss: Callable[[State], float] | None = None,
    ) -> Iterate:
        """Step until the loss settles or the iterations run out, and return the last iterate.

        The loss has settled once a step gains no more than `rounding`, plus the tolerance's share
        of the loss or of all that was gained from `untrained_loss`, whichever is less: on sparse
        data the loss itself barely moves. Any `second_loss` must have settled too.
        """
        self.progress.phase("iterate")
        options = self.options

        def is_settled(before: float, after: float) -> bool:
            scale = min(before, untrained_loss - after)
            return (
                bool(options.tolerance) and before - after <= options.tolerance * scale + rounding
            )

        last = self.checkpoint.load()
        if last:
            self.progress.note(f"resumed from the checkpoint after iteration {last.number}")
        while not last or not (last.converged or last.number >= options.max_iterations):
            self.team.raise_if_stopped()  # a step may need no round
            state, loss = step(last.state if last else start)
            if not math.isfinite(loss):
                raise Problem("the loss overflowed; scale the ratings down, or use float64")
            converged = bool(last and is_settled(last.loss, loss))
            if last and converged and second_loss:
                converged = is_settled(second_loss(last.state), second_loss(state))
            last = Iterate(last.number + 1 if last else 1, loss, state, converged)
            self.progress.iterated(last.number, loss)
            is_last = converged or last.number >= options.max_iterations
            self.checkpoint.offer(last, save_if_due=not is_last)
        self.progress.phase("finish")
        return last
