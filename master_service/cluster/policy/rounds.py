"""Decides, at each moment of a round, what to send and whether the round is over."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from master_service.cluster.values import Attempt, Request, Share, Slot, Timing

_Result = TypeVar("_Result", covariant=True)
# An answer is late after this many times the usual wait, plus some seconds for the operating
# system's scheduling.
LATE_FACTOR, SLACK_SECONDS = 1.5, 0.02


class Round(Protocol[_Result]):
    """What one round asks of the workers, and how it combines their answers."""

    @property
    def threshold(self) -> int:
        """How many answers are enough."""

    def spare_shares(self) -> Sequence[tuple[Slot, Share]]:
        """Return shares to start loading now, in case a hedged request needs them later."""

    def next_requests(
        self, attempts: Sequence[Attempt], now: float
    ) -> tuple[Sequence[Request], float]:
        """Return what to send now, and in how many seconds to be called again at the latest."""

    def is_met(self, attempts: Sequence[Attempt]) -> bool:
        """Return whether the answers so far are enough."""

    def can_be_met(self, attempts: Sequence[Attempt]) -> bool:
        """Return whether the answers so far and those still awaited could be enough."""

    def combine(self, attempts: Sequence[Attempt]) -> _Result | None:
        """Return the round's result; or None, having set the `error` of each wrong answer."""

    def timings(self, attempts: Sequence[Attempt]) -> Sequence[Timing]:
        """Return what the ended round showed of who is late. Later rounds go by that."""


@dataclass(frozen=True)
class Continue:
    """Send these requests, then wait for news or for this many seconds."""

    attempts: Sequence[Attempt]
    seconds: float


@dataclass(frozen=True)
class End:
    """The round is over, with enough answers or with no hope of them."""

    met: bool


def next_step(round_: Round[object], attempts: Sequence[Attempt], now: float) -> Continue | End:
    """Return what a round does next, given its attempts so far."""
    if round_.is_met(attempts):
        return End(met=True)
    requests, seconds = round_.next_requests(attempts, now)
    new = [Attempt(request, now) for request in requests]
    return Continue(new, seconds) if round_.can_be_met([*attempts, *new]) else End(met=False)
