"""A batch of users' histories, as the signals read them in training and in serving alike."""

from functools import cached_property

import numpy as np

from coded_als.base.arrays import Array
from coded_als.kernels.candidates import describe_events
from coded_als.kernels.compiled import call
from coded_als.recommenders.learnt.traits import Traits

MOST_EVENTS = 2000  # only a user's newest so many count, which bounds the cost of a request

# The ways to weigh a history's events. Ages are counted in baskets.
ALL, FADING, RECENT, LAST, BEFORE_LAST = range(5)
_FADING_HALF_LIFE, _RECENT_HALF_LIFE = 15, 3
_MOST_ITEMS = 500  # under ALL, older items than this many add much work and little else
_AGES = np.arange(MOST_EVENTS + 1)
_WEIGHTS = np.array(
    [
        _AGES >= 0,
        0.5 ** (_AGES / _FADING_HALF_LIFE),
        0.5 ** (_AGES / _RECENT_HALF_LIFE),
        _AGES == 0,
        _AGES == 1,
    ],
    np.float32,
)
_WEIGHTS[_WEIGHTS < 0.02] = 0  # which the loops skip


def spans(firsts: Array, ends: Array) -> tuple[Array, Array]:
    """Return the positions in these ranges as one array, and where each range begins in it."""
    starts = np.zeros(len(firsts) + 1, np.int64)
    np.cumsum(ends - firsts, out=starts[1:])
    return np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], ends - firsts), starts


class Histories:
    """Some users' events, oldest first. No history is empty, and none is over `MOST_EVENTS`."""

    def __init__(
        self, starts: Array, items: Array, values: Array, times: Array, traits: Traits, width: int
    ) -> None:
        self.starts, self.items, self.values = starts, items, values
        self.traits, self.width, self.sizes = traits, width, starts[1:] - starts[:-1]
        self.owners = np.repeat(np.arange(len(self)), self.sizes)
        found = np.empty((2, len(items)), np.int32)
        call(describe_events, starts, items, times, traits.basket_gap, np.zeros(width, bool), found)
        self.ages, self.is_latest = found[0] * traits.has_order, found[1]
        self.times = traits.clock(times)
        self.last_times = self.times[starts[1:] - 1]
        # A user who acts after the training has ended brings their own present.
        self.now = np.maximum(self.last_times, traits.clock(np.array(traits.now)))

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def weights(self) -> Array:
        """A row for each way to weigh the events. Only RECENT counts an item each time."""
        weights = _WEIGHTS[:, self.ages]
        weights[:RECENT] *= self.is_latest
        if self.traits.has_order and len(self.items) > _MOST_ITEMS:
            met = self.is_latest.cumsum()
            weights[ALL] *= met[self.starts[1:] - 1][self.owners] - met < _MOST_ITEMS
        return weights

    def weighed(self, *ways: int) -> Array:
        """Return these rows of `weights`. Without an order, all ways are the same as ALL."""
        return self.weights.take(ways if self.traits.has_order else [ALL], axis=0)

    def sums(self, values: Array) -> Array:
        """Return each history's sum of a number for each event."""
        return np.add.reduceat(values, self.starts[:-1])
