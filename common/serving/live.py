"""A served model, which heeds the events and the item changes that came after its training."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol, Self

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric

from coded_als import Model
from coded_als.base.arrays import Array
from coded_als.base.caches import Recent
from coded_als.schema.base import ID
from coded_als.serving import events
from coded_als.serving.catalog import Catalog
from coded_als.serving.items import Items
from coded_als.serving.model_data import ModelData
from common.serving.log import Edition, LogReader

_MOST_FITS_KEPT = 10_000  # each takes about 3 kB


class ModelStore(Protocol):
    """Gives models by their name or id, and is never changed by a route."""

    def in_memory(self, name: str) -> "LiveModel | None":
        """Return the model if it is loaded already. This must never wait."""

    def load(self, name: str) -> "LiveModel":
        """Return the model, or raise NotFound."""


class LiveModel(Model):
    """A model with a log behind it. A request works on the copy that `heeding` returns."""

    def __init__(self, data: ModelData, edition: Edition, log: LogReader | None) -> None:
        super().__init__(data.indexed())
        self.edition, self._log = edition, log if edition.dataset_name else None
        # The model with its present item table, and the position of the last cell that is in it.
        self._table, self._last_cell = (data, self._items), 0
        self._changing = threading.Lock()
        # By user and the position of their last event. False stands for the user as trained.
        self._fits = Recent[ModelData | bool](_MOST_FITS_KEPT)

    def heeding(self, users: Iterable[str] = ()) -> Self:
        """Return this model as it is now, for a request about these users."""
        self._catch_up()
        distinct = list(dict.fromkeys(users))
        fits = self._fits_of(distinct)
        if not fits or len(distinct) == 1:
            return self._view(next(iter(fits.values()), None))
        others = self._data.users.rows(user for user in distinct if user not in fits)
        each = [(fit, 0) for fit in fits.values()] + [(self._data, n) for n in others if n >= 0]
        return self._view(events.with_users(self._data, [events.user_in(*at) for at in each]))

    def heeding_at_once(self, user: str) -> Self | None:
        """Return what `heeding` would for one user, or None if that has some work to do first."""
        if self._log and self._log.last_cell > self._last_cell:
            return None
        position = self._last_event(user)
        fit = self._fits.peek((user, position)) if position else False
        return None if fit is None else self._view(fit if isinstance(fit, ModelData) else None)

    def _view(self, of_users: ModelData | None) -> Self:
        view = object.__new__(type(self))  # `copy` would go through pickling
        data, items = self._table
        vars(view).update(vars(self), _data=data, _items=items, _of_users=of_users or data)
        return view

    def _last_event(self, user: str) -> int:
        """Return the position of the user's last event, or 0 if the model was trained on it."""
        if not self._log or not self._data.training.has_history:
            return 0
        position = self._log.last_event(self.edition.dataset_name, user)
        return position if position > self.edition.events_until else 0

    def _fits_of(self, users: Sequence[str]) -> dict[str, ModelData]:
        """Return a model of one user, for each of these whom events have changed."""
        fits: dict[str, ModelData] = {}
        for user in users:
            if position := self._last_event(user):
                fit = self._fits.get((user, position), lambda: self._fit(user))  # noqa: B023
                fits |= {user: fit} if isinstance(fit, ModelData) else {}
        return fits

    def _fit(self, user: str) -> ModelData | bool:
        edition = self.edition
        given = self._log and self._log.events(edition.dataset_name, user, edition.events_until)
        fitted = given and events.after_events(self._data, user, given, edition.duplicates)
        return events.with_users(self._data, [fitted]) if fitted else False

    def _everyone(self) -> Iterator[tuple[ModelData, Array]]:
        is_left, edition = self._data.user_counts > 0, self.edition
        for page in (
            self._log.users(edition.dataset_name, edition.events_until) if self._log else ()
        ):
            if fits := self._fits_of(page):
                rows = self._data.users.rows(fits)
                is_left[rows[rows >= 0]] = False
                users = [events.user_in(fit, 0) for fit in fits.values()]
                yield events.with_users(self._data, users), np.arange(len(users))
        yield self._data, np.flatnonzero(is_left)

    def _catch_up(self) -> None:
        """Put the cells that have changed into the item table."""
        with self._changing:
            if not self._log or (last := self._log.last_cell) <= self._last_cell:
                return
            before = self._table[0]
            data = with_changed_cells(self._data, self.edition, self._log, before, self._last_cell)
            if data is not before:
                self._table = data, Items(data)
            self._last_cell = last


def with_changed_cells(
    trained: ModelData,
    edition: Edition,
    log: LogReader,
    before: ModelData | None = None,
    after: int = 0,
) -> ModelData:
    """Return a model with the log's cells in its table. `before` has those up to `after` already.

    A change that is older than the model's own table gives way to it, in the columns that it has.
    """
    data, uploaded = before or trained, trained.catalog
    table = data.catalog or Catalog.empty(len(data.item_ids))
    changed = table.with_cells(
        (int(data.items.rows([item])[0]), column, text)
        for position, item, column, text in log.cells(edition.dataset_name, after)
        if position > edition.cells_until or not uploaded or uploaded.find(column) is None
    )
    return data if changed is table else data.changed(catalog=changed)


def model_ages(editions: Mapping[str, Edition]) -> Metric:
    ages = GaugeMetricFamily(
        "coded_als_model_age_seconds", "Since the served model was trained.", labels=["name"]
    )
    for name, edition in editions.items():
        if not ID.fullmatch(name):
            ages.add_metric([name], time.time() - edition.created)
    return ages
