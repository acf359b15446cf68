"""Compares a refresh with the served model, on recent rows that neither has seen.

The refreshed model will have seen every row. So a validation model is trained first, in the same
way but without some of the rows that the served model lacks.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coded_als.api import Comparison
from coded_als.base.arrays import Array
from coded_als.base.texts import rows_in
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import Sparse
from coded_als.evaluation.comparison import compare
from coded_als.recommenders.recommender import Recommender
from coded_als.training.holdouts import without
from coded_als.training.running import Training

_K = 10
_LEAST_USERS, _MOST_USERS = 20, 2000  # fewer could show no difference, and more take long to rank
_MOST_WORSE = {"ndcg": 0.1, "rmse": 0.02}  # as a fraction of the served model's metric


def compare_with_served(
    training: Training, served: Recommender, train: Callable[[Training], Recommender]
) -> Comparison | None:
    """Compare the served model with a validation model; None if too few users have new rows."""
    data, ratings = training.data, training.data.ratings
    if isinstance(data.training, np.ndarray) or not served.training.has_history:
        return None
    repeats = training.workload.options.repeats or served.repeats
    places = _new_events(data.events.cells, ratings, served, repeats)
    if len(places) < _LEAST_USERS:
        return None
    held = ratings.scratch.empty(len(data.events), bool)
    held[:], held[np.concatenate(places)] = False, True
    name = "validation", zlib.crc32(np.concatenate(places).tobytes())
    training = replace(training, data=without(data, held, *name))
    candidate = train(training)
    assert training.data.test is not None
    test = Ratings(training.data.test, ratings.user_ids, ratings.item_ids)
    return compare(served, candidate, test, _K, repeats=repeats)


def setback(found: Comparison) -> str | None:
    """Return a message if the second model is worse beyond noise and by over `_MOST_WORSE`."""
    if found.difference is None or found.interval is None:
        return None
    before, now = (getattr(card, found.metric) for card in (found.first, found.second))
    sign = 1 if found.metric == "rmse" else -1
    is_sure = min(sign * bound for bound in found.interval) > 0
    if not is_sure or sign * found.difference <= _MOST_WORSE[found.metric] * before:
        return None
    return (
        f"the new model's {found.metric} is {now:.4f} and the served one's {before:.4f}, on "
        f"{found.rows:,} new rows of {found.users:,} users that neither was trained on"
    )


def _new_events(
    events: Sparse, ratings: Ratings, served: Recommender, repeats: bool
) -> list[Array]:
    """Return, for each sampled user, the positions of the new events of half of their new items.

    Only users whom the served model knows are sampled, since others would favour any new model.
    With `repeats`, half of the users give all their new events instead. Otherwise the validation
    model would see just those repeats that are no answers, and rank them first.
    """
    random, rows = np.random.default_rng(0), rows_in(served.user_ids, ratings.user_ids)
    columns, counts = rows_in(ratings.item_ids, served.item_ids), served.history_counts
    before = np.diff(served.history_starts)
    if counts is not None:
        firsts = served.history_starts[:-1][before > 0]
        before[before > 0] = np.add.reduceat(counts, firsts, dtype=np.int64)
    before = np.append(before, 0)[rows]
    places: list[Array] = []
    users = random.permutation(np.flatnonzero((np.diff(events.indptr) > before) & (before > 0)))
    for user in users[: 10 * _MOST_USERS : 1 + repeats].tolist():
        own, entries = np.arange(*events.indptr[user : user + 2]), served.entries(rows[user])
        items, old = events.indices[own], columns[served.history_items[entries]].tolist()
        had = dict(zip(old, [1] * len(old) if counts is None else counts[entries], strict=True))
        known = np.array([had.get(item, 0) for item in items.tolist()])
        # A pair's events are in the order of their arrival, so its new ones come last.
        turn = np.arange(len(own)) - np.searchsorted(items, items)
        is_new = turn >= known if repeats else known == 0
        if len(new := np.unique(items[is_new])):
            chosen = new if repeats else random.permutation(new)[: (len(new) + 1) // 2]
            places.append(own[is_new & np.isin(items, chosen)])
        if len(places) == _MOST_USERS:
            break
    return places
