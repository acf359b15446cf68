"""Reads the histories and carts that callers give."""

from collections.abc import Iterable, Mapping
from datetime import UTC
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from coded_als.base.errors import CodedALSError
from coded_als.base.ids import as_id, as_ids
from coded_als.recommenders.recommender import History, Recommender
from coded_als.schema.base import checked
from coded_als.schema.recommendations import PastEvent


class Visitor(NamedTuple):
    """Someone's history with a model's items, in both forms that a kind of model may want."""

    entries: History  # each item once, with its last value and time
    events: History
    unknown: list[str]  # the ids of the items that the model does not know


def visitor_of(model: Recommender, history: Mapping[Any, float | None] | Iterable[Any]) -> Visitor:
    """Return the visitor with this history: {item: value}, or a list of items or of events."""
    if hasattr(history, "iloc"):
        raise CodedALSError(
            "a pandas Series could hold items or ratings; give its tolist() or its to_dict()"
        )
    if isinstance(history, Mapping):
        given = [(as_id(item), value, np.nan) for item, value in history.items()]
    elif isinstance(history, str | bytes) or not isinstance(history, Iterable):
        given = [(name, None, np.nan) for name in as_ids(history)]  # which says what is wrong
    else:
        given = list(map(_event, history))
    for item, value, _ in given:
        is_rating = isinstance(value, int | float | np.number) and abs(float(value)) <= 1e15
        if value is not None and not is_rating:
            raise CodedALSError(f"the history gives {item!r} the value {value!r}; give a rating")
    names = [name for name, _, _ in given]
    rows = model.items.rows(names)
    values, times = np.array([each[1:] for each in given], float).reshape(-1, 2)[rows >= 0].T
    events = History(rows[rows >= 0], values, times)
    return Visitor(_merged(events), events, model.items.unknown(names))


def known_visitor(model: Recommender, user: int) -> Visitor:
    """Return the user in this row of a model, or for -1 a visitor with no history."""
    if user < 0:
        return visitor_of(model, [])
    return Visitor(model.history(user), model.events(user), [])


def with_cart(visitor: Visitor, cart: Visitor) -> Visitor:
    """Return the visitor with the cart's items as their latest."""

    def extended(history: History, is_kept: Any) -> History:
        times = np.zeros(len(history.items)) if history.times is None else history.times
        later = *cart.entries[:2], np.full(len(cart.entries.items), np.inf)
        earlier = (each[is_kept] for each in (*history[:2], times))
        return History(*map(np.append, earlier, later))

    entries = extended(visitor.entries, ~np.isin(visitor.entries.items, cart.entries.items))
    return Visitor(entries, extended(visitor.events, slice(None)), visitor.unknown + cart.unknown)


def _event(given: object) -> tuple[str, float | None, float]:
    if not isinstance(given, Mapping | BaseModel):
        return given if type(given) is str else as_id(given), None, np.nan
    fields = dict(given)
    event = checked(PastEvent, fields | {"item": as_id(fields.get("item"))})
    moment = event.time and event.time.replace(tzinfo=event.time.tzinfo or UTC)
    return str(event.item), event.value, moment.timestamp() if moment else np.nan


def _merged(events: History) -> History:
    """Return an entry for each item, in the order in which they first come."""
    assert events.times is not None
    after_all = np.fmax.reduce(events.times, initial=0) + 1 + np.arange(len(events.items))
    times = np.where(np.isnan(events.times), after_all, events.times)
    order = np.argsort(times, kind="stable")
    last = np.array(list(dict(zip(events.items[order].tolist(), order, strict=True)).values()), int)
    return History(events.items[last], events.values[last], times[last])
