"""Holds out events from the signals, and makes the queries that the ranker learns from.

A query is a history, with later events as its right answers. Which events are held out depends on
what the model is for:

    the next days      everything after a moment. Each user is asked at that moment, and again
                       before some of their later baskets, with the history that they had by then
    the next baskets   some users' last baskets
    no order           a fifth of some users' events

A small log gives few queries, so it gets several folds, each further back than the one before.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coded_als.base.arrays import Array
from coded_als.recommenders.learnt.histories import spans
from coded_als.recommenders.learnt.timelines import Timelines
from coded_als.recommenders.learnt.traits import Traits

MOST_QUERIES = 16_000  # these two bound the time and the memory of the ranker's training
_MOST_CARTS = 8000
_MOST_FOLDS = 4
_PERIOD_SHARE = 0.05  # of the events, for a period whose length nobody has stated
_UNORDERED_SHARE = 0.2
_LATER_QUERIES = 2  # for each user who comes back within a period


class Goal(NamedTuple):
    """What the model is for: the next so many baskets, the next so many seconds, or both."""

    baskets: int | None
    seconds: float | None
    is_period: bool


class Queries(NamedTuple):
    """Each field has a number for each query. Positions are those of the whole timelines."""

    users: Array
    ends: Array  # the history is the user's events before this position
    stops: Array  # and the answers are those from there to this one

    def take(self, chosen: Array | slice) -> "Queries":
        return Queries(*(each[chosen] for each in self))


@dataclass(frozen=True)
class Fold:
    limits: Array  # for each user, the time up to which the signals see their events
    now: float
    queries: Queries
    carts: Queries  # whose answers are one whole basket


def folds_of(timelines: Timelines, traits: Traits, goal: Goal, seed: int) -> Iterator[Fold]:
    """Yield folds until there are enough queries, the one with the newest events first."""
    random, events = np.random.default_rng(seed), _Baskets(timelines)
    users, left, carts = random.permutation(len(timelines.starts) - 1), MOST_QUERIES, _MOST_CARTS
    stop = traits.now
    for number in range(_MOST_FOLDS):
        if goal.is_period:
            start = timelines.time_at(1 - (number + 1) * _PERIOD_SHARE)
            if goal.seconds:
                start = max(traits.before(stop, goal.seconds), timelines.time_at(0.5))
            if start >= stop:  # as where many events have one date
                start = timelines.last_before(stop)
            if start == -math.inf:
                return
            limits, queries = (
                np.full(len(users), start),
                events.in_period(start, stop, goal, random),
            )
            stop = start
        elif traits.has_order:
            limits, queries = events.last_baskets(users, goal.baskets or 1, number, left)
        else:
            limits, queries = events.random_share(users, number, left)
        if not len(queries.users):
            continue
        queries = queries.take(random.permutation(len(queries.users))[:left])
        baskets = events.carts(queries) if traits.has_baskets else queries.take(slice(0))
        baskets = baskets.take(random.permutation(len(baskets.users))[:carts])
        yield Fold(limits, stop, queries, baskets)
        left, carts = left - len(queries.users), carts - len(baskets.users)
        if left < MOST_QUERIES / 3:
            return


class _Baskets:
    """Finds positions in the timelines by time and by basket."""

    def __init__(self, timelines: Timelines) -> None:
        self._timelines, self._firsts, self._ends = (
            timelines,
            timelines.starts[:-1],
            timelines.starts[1:],
        )

    def after(self, users: Array, times: Array | float) -> Array:
        """Return the position of each user's first event after a time, by bisection."""
        low, high = self._firsts[users], self._ends[users]
        for _ in range(int((high - low).max(initial=0)).bit_length()):
            middle = (low + high) // 2
            is_earlier = (self._timelines.times.take(middle, mode="clip") <= times) & (low < high)
            low, high = np.where(is_earlier, middle + 1, low), np.where(is_earlier, high, middle)
        return np.asarray(low)

    def later(self, users: Array, positions: Array, baskets: int) -> Array:
        """Return the positions that come so many baskets after these."""
        for _ in range(baskets):
            is_left = positions < self._ends[users]
            now = self._timelines.times.take(positions, mode="clip")
            positions = np.where(is_left, self.after(users, now), positions)
        return positions

    def before_last(self, users: Array, baskets: int) -> Array:
        """Return where each user's last so many baskets begin. The first is never among them."""
        positions, firsts = self._ends[users], self._firsts[users]
        for _ in range(baskets):
            last = self._timelines.times.take(positions - 1, mode="clip")
            begins = self.after(users, np.nextafter(last, -np.inf))
            positions = np.where(begins > firsts, begins, positions)
        return np.asarray(positions)

    def in_period(
        self, start: float, stop: float, goal: Goal, random: np.random.Generator
    ) -> Queries:
        users = np.arange(len(self._firsts))
        begins, stops = self.after(users, start), self.after(users, stop)
        users = random.permutation(np.flatnonzero(stops > begins))[:MOST_QUERIES]
        begins, stops = begins[users], stops[users]
        # A user is asked as the period begins, and then after random baskets within it.
        turns = begins + (random.random((_LATER_QUERIES, len(users))) * (stops - begins)).astype(
            int
        )
        later = self.after(np.tile(users, _LATER_QUERIES), self._timelines.times[turns.ravel()])
        users, stops = (np.tile(each, _LATER_QUERIES + 1) for each in (users, stops))
        ends = np.append(begins, later)
        if goal.baskets:
            stops = np.minimum(stops, self.later(users, ends, goal.baskets))
        usable = np.flatnonzero((ends > self._firsts[users]) & (ends < stops))
        return Queries(users, ends, stops).take(
            usable[np.unique(ends[usable], return_index=True)[1]]
        )

    def last_baskets(
        self, users: Array, count: int, number: int, most: int
    ) -> tuple[Array, Queries]:
        """Hold out users' last baskets. With few users, each is asked before several of them."""
        users = users[self.before_last(users, 1) < self._ends[users]]
        # The signals must keep most of what users did last, or they would be out of date.
        chosen = users[number % 2 :: 2][:most] if len(users) < 4 * MOST_QUERIES else users[:most]
        each = int(np.clip(math.ceil(MOST_QUERIES / 2 / max(1, len(chosen))), 1, 20))
        fifth = self._ends[chosen] - (self._ends[chosen] - self._firsts[chosen]) // 5
        stops, parts = self._ends[chosen], []
        ends = first = self.before_last(chosen, count)
        for turn in range(each if number < 2 else 0):
            usable = (ends < stops) & ((ends >= fifth) | (turn == 0))
            parts.append(Queries(chosen, ends, stops).take(usable))
            first = np.where(usable, ends, first)
            stops, ends = ends, self.before_last(chosen, count * (turn + 2))
        limits = np.full(len(self._firsts), np.inf)
        limits[chosen] = self._timelines.times[first - 1]
        nothing = Queries(chosen, ends, stops).take(slice(0))
        return limits, Queries(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def random_share(self, users: Array, number: int, most: int) -> tuple[Array, Queries]:
        """Hold out a fifth of some users' events, whose times are random."""
        ends = self.after(users, 1 - _UNORDERED_SHARE)
        usable = (ends > self._firsts[users]) & (ends < self._ends[users])
        found = Queries(users, ends, self._ends[users]).take(usable)
        found = found.take(slice(number, None, 2) if number < 2 else slice(0)).take(slice(most))
        limits = np.full(len(self._firsts), np.inf)
        limits[found.users] = 1 - _UNORDERED_SHARE
        return limits, found

    def carts(self, queries: Queries) -> Queries:
        """Return the baskets of several items among the queries' answers."""
        events, starts = spans(queries.ends, queries.stops)
        users, opens = queries.users.repeat(np.diff(starts)), self._timelines.opens_basket[events]
        opens[starts[:-1]] = True
        firsts = np.flatnonzero(opens)
        found = Queries(
            users[firsts], events[firsts], events[firsts] + np.diff(firsts, append=len(events))
        )
        found = found.take(found.stops - found.ends > 1)
        return found.take(np.unique(found.ends, return_index=True)[1])
