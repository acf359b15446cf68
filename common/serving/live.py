"""A served model, which heeds the events and the item changes that came after its training."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol, Self

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric

from coded_als import Model
from coded_als.base.arrays import Array
from coded_als.base.caches import recent
from coded_als.base.texts import id_array, rows_in
from coded_als.catalog.table import Catalog
from coded_als.recommenders.events import after_events
from coded_als.recommenders.items import Items
from coded_als.recommenders.recommender import Recommender, UserRows
from coded_als.schema.base import ID
from common.serving.log import LogReader, ServedVersion

_MOST_FITS_KEPT = 10_000  # each takes about 3 kB


class ModelStore(Protocol):
    """Gives models by their name or id, and is never changed by a route."""

    def in_memory(self, name: str) -> "LiveModel | None":
        """Return the model if it is loaded already. This must never wait."""

    def load(self, name: str) -> "LiveModel":
        """Return the model, or raise NotFound."""


class LiveModel(Model):
    """A model with a log behind it. A request works on a copy, from `with_latest_events`."""

    def __init__(self, data: Recommender, version: ServedVersion, log: LogReader | None) -> None:
        super().__init__(data.indexed())
        # By user and the position of their last event. False stands for the user as trained.
        self._fits = recent(_MOST_FITS_KEPT)
        self.version, self._log = version, log if version.dataset_name else None
        # Each request's copy starts from these attributes. A change of items replaces them whole.
        self._present = dict(vars(self))
        self._trained, self._last_cell = data, 0  # the position of the last cell that they include
        self._changing = threading.Lock()

    def with_latest_events(self, users: Iterable[str] = ()) -> Self:
        """Return this model as it is now, for a request about these users."""
        self._catch_up()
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
        if self._log and self._log.last_cell > self._last_cell:
            return None
        view, position = self._view(), self._last_event(user)
        is_fitted = not position or (user, position) in vars(view)["_fits"].cache
        return view.with_events_of([user] if position else []) if is_fitted else None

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
        position = self._log.last_event(self.version.dataset_name, user)
        return position if position > self.version.events_until else 0

    def _fits_of(self, users: Sequence[str]) -> dict[str, Recommender]:
        """Return a model of one user, for each of these whom events have changed."""
        fits: dict[str, Recommender] = {}
        for user in users:
            if position := self._last_event(user):
                fit = self._fits((user, position), lambda: self._fit(user))  # noqa: B023
                fits |= {user: fit} if isinstance(fit, Recommender) else {}
        return fits

    def _fit(self, user: str) -> Recommender | bool:
        version = self.version
        given = self._log and self._log.events(version.dataset_name, user, version.events_until)
        return (given and after_events(self._data, user, given, version.duplicates)) or False

    def _everyone(self) -> Iterator[tuple[Recommender, Array]]:
        is_left, version = self._data.user_counts > 0, self.version
        for page in (
            self._log.users(version.dataset_name, version.events_until) if self._log else ()
        ):
            if fits := self._fits_of(page):
                rows = self._data.users.rows(fits)
                is_left[rows[rows >= 0]] = False
                users = _users_in(fits)
                yield self._data.with_users(users), np.arange(len(users))
        yield self._data, np.flatnonzero(is_left)

    def _catch_up(self) -> None:
        """Put the cells that have changed into the item table."""
        with self._changing:
            if not self._log or (last := self._log.last_cell) <= self._last_cell:
                return
            before = self._present["_data"]
            data = with_changed_cells(
                self._trained, self.version, self._log, before, self._last_cell
            )
            arrays = zip(data.per("item").values(), before.per("item").values(), strict=True)
            if any(new is not old for new, old in arrays):  # the fits knew other items
                fits = {"_fits": recent(_MOST_FITS_KEPT)}
                self._present = self._present | vars(Model(data.indexed())) | fits
            elif data is not before:
                changed = {"_data": data, "_of_users": data, "_items": Items(data)}
                self._present = self._present | changed
            self._last_cell = last


def _users_in(fits: Mapping[str, Recommender]) -> list[UserRows]:
    return [fit.rows_of(0) for fit in fits.values() if len(fit.user_ids)]


def with_changed_cells(
    trained: Recommender,
    version: ServedVersion,
    log: LogReader,
    before: Recommender | None = None,
    after: int = 0,
) -> Recommender:
    """Return a model with the log's cells in its table. `before` has those up to `after` already.

    A change that is older than the model's own table gives way to it, in the columns that it has.
    """
    data, uploaded = before or trained, trained.catalog
    cells = [
        (item, column, text)
        for position, item, column, text in log.cells(version.dataset_name, after)
        if position > version.cells_until or not uploaded or uploaded.find(column) is None
    ]
    if not cells:
        return data
    items, columns, texts = zip(*cells, strict=True)
    rows = data.items.rows(items)
    if data.attribute_names and (rows < 0).any():  # any item of the table is the model's
        strangers = id_array(list(dict.fromkeys(data.items.unknown(items))))
        data = data.with_items(strangers[rows_in(data.item_ids, strangers) < 0].tolist())
        rows = rows_in(data.item_ids, id_array(items))
    table = data.catalog or Catalog.empty(len(data.item_ids))
    table = table.with_cells(zip(rows.tolist(), columns, texts, strict=True))
    data = data.with_catalog(table)
    if not data.attribute_names:
        return data
    used = {table.find(name) for name in data.attribute_names}
    is_used = {column: table.find(column) in used for column in set(columns)}
    return data.with_attributes_of(np.unique(rows[[is_used[column] for column in columns]]))


def model_ages(versions: Mapping[str, ServedVersion]) -> Metric:
    ages = GaugeMetricFamily(
        "coded_als_model_age_seconds", "Since the served model was trained.", labels=["name"]
    )
    for name, version in versions.items():
        if not ID.fullmatch(name):
            ages.add_metric([name], time.time() - version.created)
    return ages
