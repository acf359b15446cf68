"""A served model, which heeds the events and the item changes that came after its training."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol, Self

import numpy as np
from cachetools import LRUCache
from prometheus_client.core import GaugeMetricFamily, Metric

from coded_als import Model
from coded_als.base.arrays import Array
from coded_als.recommenders.events import after_events
from coded_als.recommenders.items import Items
from coded_als.recommenders.recommender import Recommender, UserRows
from coded_als.schema.base import ID
from common.serving.cells import model_with_cells
from common.serving.log import LogReader, ServedVersion
from common.serving.splits import Exposures, Split

_MOST_FITS_KEPT = 10_000  # each takes about 3 kB


class ModelStore(Protocol):
    """Gives models by their name or id, and is never changed by a route."""

    exposures: Exposures

    def split(self, name: str) -> Split | None:
        """Return any experiment under this name, without waiting. `other_arm` names its model."""

    def in_memory(self, name: str) -> "LiveModel | None":
        """Return the model if it is loaded already. This must never wait."""

    def load(self, name: str) -> "LiveModel":
        """Return the model, or raise NotFound."""


class _Fits:
    """The latest fit of each recent user. False stands for the user as they were trained."""

    def __init__(self) -> None:
        self._kept = LRUCache[str, tuple[int, Recommender | bool]](_MOST_FITS_KEPT)
        self._lock = threading.Lock()

    def get(self, user: str, position: int) -> Recommender | bool | None:
        """Return the fit that has the user's events up to this position, if it is kept."""
        with self._lock:
            until, fit = self._kept.get(user, (0, None))
        return fit if until == position else None

    def put(self, user: str, position: int, fit: Recommender | bool) -> None:
        with self._lock:
            self._kept[user] = position, fit


class LiveModel(Model):
    """A model with a log behind it. A request works on a copy, from `with_latest_events`."""

    def __init__(self, data: Recommender, version: ServedVersion, log: LogReader | None) -> None:
        super().__init__(data.indexed())
        self._fits = _Fits()
        self.version, self._log = version, log if version.sources else None
        # Each request's copy starts from these attributes. A change of items replaces them whole.
        self._present = dict(vars(self))
        self._trained, self._last_cell = data, 0  # the position of the last cell that they include
        self._changing = threading.Lock()
        self.catch_up()

    def catch_up(self) -> None:
        """Put the cells that have changed into the item table. No request waits for this."""
        with self._changing:
            if not self._log or (last := self._log.last_cell()) <= self._last_cell:
                return
            before, version = self._present["_data"], self.version
            cells = self._log.cells(version.sources, self._last_cell)
            data = model_with_cells(before, self._trained, cells, version.cells_until)
            arrays = zip(data.per("item").values(), before.per("item").values(), strict=True)
            if any(new is not old for new, old in arrays):  # the fits knew other items
                self._present = self._present | vars(Model(data.indexed())) | {"_fits": _Fits()}
            elif data is not before:
                changed = {"_data": data, "_of_users": data, "_items": Items(data)}
                self._present = self._present | changed
            self._last_cell = last

    def with_latest_events(self, users: Iterable[str] = ()) -> Self:
        """Return this model as it is now, for a request about these users."""
        return self._view().with_events_of(list(dict.fromkeys(users)))

    def with_events_of(self, users: list[str]) -> Self:
        """Have this view take these users as their events leave them, and return it."""
        fits = self._fits_of(users)
        if fits and len(users) == 1:
            self._of_users = fits[users[0]]
        elif fits:
            others = self._data.users.rows(user for user in users if user not in fits)
            trained = [self._data.rows_of(row) for row in others.tolist() if row >= 0]
            self._of_users = self._data.with_users(_users_in(fits) + trained)
        return self

    def if_up_to_date(self, user: str) -> Self | None:
        """Return what `with_latest_events` would for one user, or None if that takes work."""
        view, position = self._view(), self._last_event(user)
        is_fitted = not position or vars(view)["_fits"].get(user, position) is not None
        return view.with_events_of([user] if position else []) if is_fitted else None

    @property
    def identity(self) -> tuple[int, int]:
        """Equal for two views that are in use and give the same lists."""
        return id(self._data), id(self._of_users)

    @property
    def work_per_user(self) -> int:
        return self._data.work_per_user

    @property
    def repeats(self) -> bool:
        return self._data.repeats

    def _view(self) -> Self:
        view = object.__new__(type(self))  # `copy` would go through pickling
        vars(view).update(self._present)
        return view

    def _last_event(self, user: str) -> int:
        """Return the position of the user's last event, or 0 if the model was trained on it."""
        if not self._log or not self._data.training.has_history:
            return 0
        return self._log.last_event(self.version.sources, user)

    def _fits_of(self, users: Sequence[str]) -> dict[str, Recommender]:
        """Return a model of one user, for each of these whom events have changed."""
        fits: dict[str, Recommender] = {}
        for user in users:
            if position := self._last_event(user):
                if (fit := self._fits.get(user, position)) is None:
                    self._fits.put(user, position, fit := self._fit(user))
                fits |= {user: fit} if isinstance(fit, Recommender) else {}
        return fits

    def _fit(self, user: str) -> Recommender | bool:
        version = self.version
        given = self._log and self._log.events(version.sources, user)
        return (given and after_events(self._data, user, given, version.duplicates)) or False

    def _everyone(self) -> Iterator[tuple[Recommender, Array]]:
        is_left = self._data.user_counts > 0
        for page in self._log.users(self.version.sources) if self._log else ():
            if fits := self._fits_of(page):
                rows = self._data.users.rows(fits)
                is_left[rows[rows >= 0]] = False
                users = _users_in(fits)
                yield self._data.with_users(users), np.arange(len(users))
        yield self._data, np.flatnonzero(is_left)


def _users_in(fits: Mapping[str, Recommender]) -> list[UserRows]:
    return [fit.rows_of(0) for fit in fits.values() if len(fit.user_ids)]


def model_ages(versions: Mapping[str, ServedVersion]) -> Metric:
    ages = GaugeMetricFamily(
        "coded_als_model_age_seconds", "Since the served model was trained.", labels=["name"]
    )
    for name, version in versions.items():
        if not ID.fullmatch(name):
            ages.add_metric([name], time.time() - version.created)
    return ages
