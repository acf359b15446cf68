"""Intervals that stay valid however often one looks, for experiments.

They use the normal mixture boundary of Robbins (1970), with the variance so far as the clock.
"""

import math
from typing import NamedTuple

LEAST_USERS = 30  # of each arm, below which a mean is too far from normal
_ERROR, _MISMATCH_ERROR = 0.05, 0.001
# The interval is at its tightest when the variance has reached about eight times this, which with
# equal arms and a variance of 1 for each user takes 1,600 users. It widens only slowly from there.
_MIXTURE = 50


class Sums(NamedTuple):
    """An arm's number of users, and the sums of their counts of events and of the squares."""

    users: int
    events: int
    squares: float

    @property
    def variance(self) -> float:
        return max(0, self.squares - self.events**2 / self.users) / (self.users - 1)


def interval(first: Sums, second: Sums) -> tuple[float, float] | None:
    """Return where the second arm's mean minus the first's lies, or None with too few users."""
    if min(first.users, second.users) < LEAST_USERS:
        return None
    both = Sums(*map(sum, zip(first, second, strict=True)))  # type: ignore[arg-type]
    weight = first.users * second.users / both.users
    # A few heavy buyers mislead the pooled variance if they are in the small arm, and the arms'
    # own variances if they are not. So the larger is taken.
    own = first.variance / first.users + second.variance / second.users
    radius = _boundary(weight**2 * max(own, both.variance / weight), _ERROR) / weight
    difference = second.events / second.users - first.events / first.users
    return difference - radius, difference + radius


def is_mismatch(first: int, second: int, share: float) -> bool:
    """Return whether the second arm's number of users is too far from its share to be chance."""
    users = first + second
    return abs(second - share * users) > _boundary(users * share * (1 - share), _MISMATCH_ERROR)


def _boundary(variance: float, error: float) -> float:
    """Return what a sum with a mean of 0 ever exceeds with at most this chance."""
    spread = variance + _MIXTURE
    return math.sqrt(spread * math.log(spread / _MIXTURE / error**2))
