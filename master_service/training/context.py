"""What every objective's trainer is given, and the loop that they share."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from coded_als.api import JobOptions
from common.arrays import Array
from master_service.cluster.team import Team


class Progress(Protocol):
    def phase(self, name: str) -> None: ...

    def iterated(self, iteration: int, loss: float) -> None: ...

    def note(self, text: str) -> None: ...


@dataclass(frozen=True)
class Factors:
    users: Array
    items: Array
    loss: float
    converged: bool


@dataclass(frozen=True)
class Context:
    options: JobOptions
    team: Team
    progress: Progress

    def iterate(self, steps: Iterator[tuple[Array, float]], noise: float) -> tuple[Array, bool]:
        """Step until the loss settles. Changes of the loss below `noise` are rounding error."""
        self.progress.phase("iterate")
        tolerance, previous = self.options.tolerance, None
        for iteration in range(1, self.options.max_iterations + 1):
            state, loss = next(steps)
            self.progress.iterated(iteration, loss)
            if (
                tolerance
                and previous is not None
                and previous - loss <= tolerance * previous + noise
            ):
                return state, True
            previous = loss
        return state, False
