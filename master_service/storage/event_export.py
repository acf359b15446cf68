"""Lists every row of a dataset, with any live events, by user and in order of time."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from coded_als.base.arrays import Array, balanced_slices
from coded_als.base.errors import Conflict
from coded_als.base.texts import id_array, union_of_ids
from coded_als.data.events import Events
from coded_als.data.ratings import Ratings, id_series, time_series
from master_service.storage.backlog import Backlog

_PANEL_EVENTS = 1 << 16  # about how many events are in memory at once; a user's are never split


class EventExport:
    """Merges a dataset's events with those of a backlog, a few users at a time."""

    def __init__(self, ratings: Ratings, backlog: Backlog | None) -> None:
        self._ratings, self._backlog = ratings, backlog
        live_users, live_counts = backlog.counts() if backlog else (id_array([]), np.zeros(0, int))
        self._users, (own, live) = ratings.user_ids, (np.arange(len(ratings.user_ids)), live_counts)
        if len(live_users):
            self._users, (own, live) = union_of_ids(ratings.user_ids, live_users)
        # For each user: their row in the dataset or -1, their live events, and all their events.
        self._rows, self._live = np.full(len(self._users), -1), np.zeros(len(self._users), int)
        self._rows[own], self._live[live] = np.arange(len(own)), live_counts
        self._sizes = self._live.copy()
        self._sizes[own] += _history_lengths(ratings)

    def frames(self) -> Iterator[pl.DataFrame]:
        """Yield frames of user, item, value, time and basket. An event without a time is first."""
        starts, items = np.append(0, self._sizes.cumsum()), id_series(self._ratings.item_ids)
        for users in balanced_slices(starts, 1 + int(starts[-1]) // _PANEL_EVENTS):
            ids = id_series(self._users[users])
            frame = pl.concat([self._stored(users, items), *self._waiting(users, ids)])
            frame = frame.sort("user", "time", maintain_order=True)
            yield frame.with_columns(user=ids.gather(frame["user"]))

    def _stored(self, users: slice, items: pl.Series) -> pl.DataFrame:
        """Return the dataset's own events of these users, whom it numbers from 0."""
        ratings, known = self._ratings, np.flatnonzero(self._rows[users] >= 0)
        rows = self._rows[users][known]
        if _is_dense(ratings):  # all of its events at once would be a copy of the matrix
            ratings = Ratings(ratings.matrix[rows], ratings.user_ids[rows], ratings.item_ids)
            rows = np.arange(len(rows))
        events = ratings.events
        places, sizes = _places_of(events, rows)
        times = np.full(len(places), np.nan) if events.times is None else events.times[places]
        baskets = pl.repeat(None, len(places), dtype=pl.String, eager=True)
        if events.baskets is not None and events.basket_ids:
            baskets = events.basket_ids.of(events.baskets[places])
        frame = pl.DataFrame(
            {
                "user": known.repeat(sizes),
                "item": items.gather(events.cells.indices[places]),
                "value": events.cells.data[places].astype(float),
                "time": time_series(times),
                "basket": baskets,
            }
        )
        # Among a user's events at one time, those of one basket then stay together.
        return frame.sort("basket", maintain_order=True) if events.basket_ids else frame

    def _waiting(self, users: slice, ids: pl.Series) -> Iterator[pl.DataFrame]:
        """Yield the backlog's events of these users, if they have any."""
        counts = self._live[users]
        if self._backlog and counts.any():
            frame = self._backlog.of_users(ids.filter(counts > 0).to_list())
            if len(frame) != counts.sum():
                raise Conflict("events were erased or pruned during the download; ask again")
            numbers = pl.col("user").replace_strict(ids, np.arange(len(ids)), return_dtype=pl.Int64)
            yield frame.with_columns(numbers, time=time_series(frame["time"].to_numpy()))


def longest_history(ratings: Ratings) -> int:
    return int(_history_lengths(ratings).max())


def _history_lengths(ratings: Ratings) -> Array:
    if _is_dense(ratings):
        return np.full(len(ratings.user_ids), len(ratings.item_ids))
    return np.diff(ratings.events.cells.indptr)


def _is_dense(ratings: Ratings) -> bool:
    return isinstance(ratings.matrix, np.ndarray) and ratings.unmerged is None


def _places_of(events: Events, rows: Array) -> tuple[Array, Array]:
    """Return the positions of these users' events, and how many each user has."""
    firsts = events.cells.indptr[rows]
    sizes = events.cells.indptr[rows + 1] - firsts
    return np.repeat(firsts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum()), sizes
