"""All users' events in order of time, from which the signals are made."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from coded_als.base.arrays import Array, balanced_slices, panels
from coded_als.base.scratch import PANEL_ENTRIES, Scratch, Spool, in_parts
from coded_als.kernels.block import frozen
from coded_als.kernels.compiled import call
from coded_als.kernels.timelines import count_repeats, mark_newest_items

_PANEL_EVENTS = 1 << 17  # few enough to stay in the processor's cache
_Choice = Callable[[slice, slice], Array]  # given a few users' rows, and their events' positions


@dataclass(frozen=True)
class Timelines:
    """Events by user, oldest first. A pass over them holds only a few users' in memory."""

    starts: Array  # where each user's events begin, and at last their number
    items: Array
    values: Array
    times: Array
    opens_basket: Array  # whether each event is its basket's first
    width: int  # the number of items
    scratch: Scratch

    def spans(self) -> Iterator[tuple[slice, slice]]:
        """Yield a few users' rows at a time, and their events' positions."""
        for users in balanced_slices(self.starts, 1 + len(self.items) // _PANEL_EVENTS):
            yield users, slice(self.starts[users.start], self.starts[users.stop])

    def for_events(self, values: Array, users: slice) -> Array:
        """Return a value of each of these users once for each of their events."""
        return values[users].repeat(np.diff(self.starts[users.start : users.stop + 1]))

    def where(self, choose: _Choice) -> Self:
        """Return the events that `choose` marks."""
        marks, ends = self.scratch.empty(len(self.items), bool), [np.zeros(1, int)]
        for users, events in self.spans():
            marks[events] = choose(users, events)
            own = np.flatnonzero(marks[events]).searchsorted(self.starts[1:][users] - events.start)
            ends.append(ends[-1][-1] + own)

        def chosen(array: Array) -> Array:
            parts = (array[events][marks[events]] for _, events in self.spans())
            return self.scratch.joined(parts, ends[-1][-1], array.dtype)

        names = "items", "values", "times", "opens_basket"
        arrays: dict[str, Any] = {name: chosen(getattr(self, name)) for name in names}
        return replace(self, starts=np.concatenate(ends), **arrays)

    def until(self, limits: Array) -> Self:
        """Return each user's events up to their own time in `limits`."""
        return self.where(lambda users, at: self.times[at] <= self.for_events(limits, users))

    def newest(self, most: int) -> Self:
        if np.diff(self.starts).max() <= most:
            return self
        firsts = self.starts[1:] - most
        return self.where(
            lambda users, at: self.for_events(firsts, users) <= np.arange(at.start, at.stop)
        )

    def newest_items(self, most: int) -> tuple[Array, Array]:
        """Return where each user's items begin, and the items: each user's newest distinct ones."""
        marks, met = self.scratch.empty(len(self.items), bool), np.full(self.width, -1)
        call(mark_newest_items, frozen(self.starts), frozen(self.items), most, met, marks)
        items, ends = Spool(self.scratch), [np.zeros(1, int)]
        for users, events in self.spans():
            kept = np.flatnonzero(marks[events])
            ends.append(items.count + kept.searchsorted(self.starts[1:][users] - events.start))
            items.append(self.items[events][kept])
        return np.concatenate(ends), items.whole()

    def baskets(self, most: int) -> tuple[Array, Array, Array]:
        """Return where each basket's items begin, the items, and which baskets are users' first.

        A basket of over `most` items keeps an even sample of them.
        """
        starts, items, are_first = (Spool(self.scratch) for _ in range(3))
        for users, events in self.spans():
            own, firsts = self.items[events], np.flatnonzero(self.opens_basket[events])
            is_first = np.zeros(len(own) + 1, np.uint8)
            is_first[self.starts[users] - events.start] = 1
            are_first.append(is_first[firsts])
            sizes = np.diff(firsts, append=len(own))
            if sizes.max(initial=0) > most:
                steps = -(-sizes // most)
                own = own[(np.arange(len(own)) - firsts.repeat(sizes)) % steps.repeat(sizes) == 0]
                sizes = -(-sizes // steps)
                firsts = sizes.cumsum() - sizes
            starts.append((items.count + firsts).astype(np.int32))
            items.append(own)
        starts.append(np.array([items.count], np.int32))
        return starts.whole(), items.whole(), are_first.whole()

    def repeats(self) -> tuple[Array, Array]:
        """Return for each item how many users took it in several baskets, and those repeats."""
        found = np.zeros((4, self.width), np.int64)
        call(count_repeats, *map(frozen, (self.starts, self.items, self.opens_basket)), found)
        return found[0], found[1]

    def by_item(self, weights: Callable[[slice], Array | None]) -> Array:
        """Return each item's sum of its events' weights, which are asked for range by range."""
        total = np.zeros(self.width)
        for events in panels(len(self.items), 1, max(_PANEL_EVENTS, 8 * self.width)):
            total += np.bincount(self.items[events], weights(events), self.width)
        return total

    def first_and_last_times(self) -> tuple[Array, Array]:
        first, last = np.full(self.width, np.inf), np.full(self.width, -np.inf)
        np.minimum.at(first, self.items, self.times)
        np.maximum.at(last, self.items, self.times)
        return first, last

    def time_at(self, share: float) -> float:
        return float(self.times_at(np.array(share)))

    def times_at(self, shares: Array) -> Array:
        """Return the times by which these shares of the events had happened."""
        sample = self.times[:: 1 + len(self.times) // PANEL_ENTRIES]
        return np.asarray(np.quantile(sample, shares, method="lower"))

    def last_before(self, time: float) -> float:
        """Return the latest time of an event before this time, or minus infinity."""
        return max(float(part[part < time].max(initial=-np.inf)) for part in in_parts(self.times))
