"""Fits users again, to their entries in a model and their later events together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.repeats import settled
from coded_als.base.texts import id_array
from coded_als.recommenders.factors.fold_in import fold_in
from coded_als.recommenders.recommender import ModelData

Event = tuple[str, float, float]  # an item, its value and the time


class User(NamedTuple):
    """All that a model holds of one user."""

    id: str
    factors: Array
    bias: float
    items: Array
    values: Array
    times: Array | None


def user_in(data: ModelData, row: int) -> User:
    name, bias = str(data.user_ids[row]), data.user_biases[row]
    return User(name, data.user_factors[row], bias, *data.history(row), data.times(row))


def after_events(data: ModelData, name: str, events: Sequence[Event], rule: str) -> User | None:
    """Return the user with these events, or None if the model knows none of their items.

    `rule` settles repeated pairs, as it will when the events are added to the dataset.
    """
    names, given_values, given_times = zip(*events, strict=True)
    given = data.items.rows(names)
    if not (is_known := given >= 0).any():
        return None
    [row] = data.users.rows([name])
    span = slice(*data.history_starts[row : row + 2]) if row >= 0 else slice(0, 0)
    rows = np.append(data.history_items[span], given[is_known])
    values = np.append(data.history_values[span], np.array(given_values)[is_known])
    times = np.full(len(rows), np.nan)
    times[span.stop - span.start :] = np.array(given_times)[is_known]
    if data.history_times is not None:
        times[: span.stop - span.start] = data.history_times[span]
    order = np.argsort(rows, kind="stable")
    rows, starts = np.unique(rows[order], return_index=True)
    values, when = settled(values[order], times[order], starts, rule)
    is_trained = data.has_vector[rows]  # a holdout can take all of an item's entries
    fit = fold_in(data, rows[is_trained], values[is_trained], np.asarray(when)[is_trained])
    return User(name, fit.factors.astype(data.item_factors.dtype), fit.bias, rows, values, when)


def with_users(data: ModelData, users: Sequence[User]) -> ModelData:
    """Return a model of these users alone, and the same items."""
    ids, factors, biases, items, values, times = zip(*users, strict=True)
    starts = np.cumsum([0, *map(len, items)])
    return data.changed(
        user_ids=id_array(ids),
        user_factors=np.stack(factors),
        user_biases=np.array(biases),
        user_counts=np.ones(len(ids), int),
        history_starts=starts,
        history_items=np.concatenate(items),
        history_values=np.concatenate(values),
        history_times=np.concatenate(times) if data.objective.recency else None,
        catalog=None,  # a copy that is kept must not hold on to an outdated table
    )
