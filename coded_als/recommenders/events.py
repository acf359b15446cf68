"""Folds in a user again, with their entries in a model and their later events together."""

from collections.abc import Sequence

import numpy as np

from coded_als.base.repeats import settled
from coded_als.recommenders.recommender import History, Recommender

Event = tuple[str, float, float]  # an item, its value and the time


def after_events(
    model: Recommender, name: str, events: Sequence[Event], rule: str
) -> Recommender | None:
    """Return a model of this one user, or None if the model knows none of the events' items.

    If refunds have undone all that the user took, or the history tells nothing, the model has no
    users, and so the user is unknown. `rule` merges repeated pairs, as a refresh will.
    """
    names, new_values, new_times = zip(*events, strict=True)
    new_items = model.items.rows(names)
    if not (is_known := new_items >= 0).any():
        return None
    [row] = model.users.rows([name])
    old = model.history(row) if row >= 0 else History(model.history_items[:0], np.zeros(0))
    items = np.append(old.items, new_items[is_known])
    values = np.append(old.values, np.array(new_values)[is_known])
    old_times = np.full(len(old.items), np.nan) if old.times is None else old.times
    times = np.append(old_times, np.array(new_times)[is_known])
    counts = np.ones(len(items), int)
    if row >= 0 and model.history_counts is not None:
        counts[: len(old.items)] = model.history_counts[model.entries(row)]
    # A mean counts each of the old events, so it is a sum of weighted values over their number.
    weighted, rule_used = (values * counts, "sum") if rule == "mean" else (values, rule)
    order = np.argsort(items, kind="stable")
    items, starts = np.unique(items[order], return_index=True)
    merged, when = settled(weighted[order], times[order], starts, rule_used)
    counts = np.add.reduceat(counts[order], starts)
    merged = merged / counts if rule == "mean" else merged
    is_refunded = not model.predicts_ratings and values.max() > 0 >= merged.max()
    earlier = model.events(row) if row >= 0 else old
    earlier = earlier._replace(times=old_times) if earlier.times is None else earlier
    later = (np.array(each)[is_known] for each in (new_items, new_values, new_times))
    all_events = History(*map(np.append, earlier, later))  # type: ignore[arg-type]
    history = History(items, merged, when)
    user = None if is_refunded else model.new_user(name, history, all_events, counts)
    return model.with_users([user] if user else [])
