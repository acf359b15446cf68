"""All users' events in order of time, from which the signals are made."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from coded_als.base.arrays import Array, balanced_slices, panels
from coded_als.base.scratch import PANEL_ENTRIES, Scratch, Spool, in_parts
from coded_als.kernels.candidates import describe_events
from coded_als.kernels.compiled import call

# Given a few users' rows, their events' positions, and each event's user counted from the first.
_Choice = Callable[[slice, slice, Array], Array]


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

    def parts(self) -> Iterator[tuple[slice, slice, Array]]:
        """Yield a few users' rows, their events' positions, and each event's user among them."""
        for users in balanced_slices(self.starts, 1 + len(self.items) // PANEL_ENTRIES):
            starts = self.starts[users.start : users.stop + 1]
            yield (
                users,
                slice(starts[0], starts[-1]),
                np.arange(len(starts) - 1).repeat(np.diff(starts)),
            )

    def where(self, choose: _Choice) -> Self:
        """Return the events that `choose` marks."""
        names, counts = ("items", "values", "times", "opens_basket"), [np.zeros(1, int)]
        spools = {name: Spool(self.scratch) for name in names}
        for users, events, owners in self.parts():
            is_kept = choose(users, events, owners)
            counts.append(np.bincount(owners[is_kept], minlength=users.stop - users.start))
            for name, spool in spools.items():
                spool.append(getattr(self, name)[events][is_kept])
        arrays = {name: spool.whole() for name, spool in spools.items()}
        return replace(self, starts=np.concatenate(counts).cumsum(), **arrays)  # type: ignore[arg-type]

    def until(self, limits: Array) -> Self:
        """Return each user's events up to their own time in `limits`."""
        return self.where(lambda users, events, owners: self.times[events] <= limits[users][owners])

    def newest(self, most: int) -> Self:
        if np.diff(self.starts).max() <= most:
            return self
        return self.where(
            lambda users, events, owners: (
                self.starts[1:][users][owners] <= np.arange(events.start, events.stop) + most
            )
        )

    def newest_items(self, most: int) -> tuple[Array, Array]:
        """Return where each user's items begin, and the items: each user's newest distinct ones."""
        items, counts = Spool(self.scratch), [np.zeros(1, int)]
        for users, events, owners in self.parts():
            starts, is_kept = (
                self.starts[users.start : users.stop + 1],
                self._is_latest(users, events),
            )
            met = np.append(0, is_kept.cumsum())
            is_kept &= met[starts[1:] - starts[0]][owners] - met[1:] < most
            items.append(self.items[events][is_kept])
            counts.append(np.bincount(owners[is_kept], minlength=len(starts) - 1))
        return np.concatenate(counts).cumsum(), items.whole()

    def baskets(self, most: int) -> tuple[Array, Array, Array]:
        """Return where each basket's items begin, the items, and each basket's user.

        A basket of over `most` items keeps an even sample of them.
        """
        starts, items, owners = (Spool(self.scratch) for _ in range(3))
        for users, events, own in self.parts():
            firsts = np.flatnonzero(self.opens_basket[events])
            sizes = np.diff(firsts, append=len(own))
            steps = -(-sizes // most)
            is_kept = (np.arange(len(own)) - firsts.repeat(sizes)) % steps.repeat(sizes) == 0
            kept = -(-sizes // steps)
            starts.append(items.count + kept.cumsum() - kept)
            items.append(self.items[events][is_kept])
            owners.append((users.start + own[firsts]).astype(np.int32))
        starts.append(np.array([items.count]))
        return starts.whole(), items.whole(), owners.whole()

    def repeats(self) -> tuple[Array, Array]:
        """Return for each item how many users took it in several baskets, and those repeats."""
        again, repeats = np.zeros((2, self.width))
        for _, events, owners in self.parts():
            items, baskets = self.items[events].astype(np.int64), self.opens_basket[events].cumsum()
            once = np.unique((owners * self.width + items) * (len(owners) + 1) + baskets)
            pairs, counts = np.unique(once // (len(owners) + 1), return_counts=True)
            again += np.bincount(pairs % self.width, counts > 1, self.width)
            repeats += np.bincount(pairs % self.width, counts - 1, self.width)
        return again, repeats

    def by_item(self, weights: Callable[[slice], Array | None]) -> Array:
        """Return each item's sum of its events' weights, which are asked for range by range."""
        total = np.zeros(self.width)
        for events in panels(len(self.items), 1, max(PANEL_ENTRIES, 8 * self.width)):
            total += np.bincount(self.items[events], weights(events), self.width)
        return total

    def first_and_last_times(self) -> tuple[Array, Array]:
        first, last = np.full(self.width, np.inf), np.full(self.width, -np.inf)
        np.minimum.at(first, self.items, self.times)
        np.maximum.at(last, self.items, self.times)
        return first, last

    def time_at(self, share: float) -> float:
        """Return the time by which this share of the events had happened."""
        sample = self.times[:: 1 + len(self.times) // PANEL_ENTRIES]
        return float(np.quantile(sample, share, method="lower"))

    def last_before(self, time: float) -> float:
        """Return the latest time of an event before this time, or minus infinity."""
        return max(float(part[part < time].max(initial=-np.inf)) for part in in_parts(self.times))

    def span(self) -> float:
        """Return the time that the events span, without a few whose dates may be wrong."""
        return self.time_at(0.999) - self.time_at(0.01) or 1

    def _is_latest(self, users: slice, events: slice) -> Array:
        starts = self.starts[users.start : users.stop + 1] - events.start
        found = np.empty((2, starts[-1]), np.int32)
        items, times = self.items[events].copy(), self.times[events].copy()
        call(describe_events, starts, items, times, 0.0, np.zeros(self.width, bool), found)
        return np.asarray(found[1] > 0)
