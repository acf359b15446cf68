"""Finds the users who score an item highest."""

from collections.abc import Iterable

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.recommenders.recommender import Recommender

_PANEL_USERS = 1 << 16


def best_users(
    groups: Iterable[tuple[Recommender, Array]], item: int, n: int, *, include_seen: bool
) -> list[tuple[str, float]]:
    """Return the n best of these models' rows of users, with their scores."""
    best: list[tuple[float, str]] = []  # each with its score negated, so that they sort
    least = -np.inf
    for model, rows in groups:
        rows = rows if include_seen else rows[~_have_had(model, item)[rows]]
        for some in panels(len(rows), 1, _PANEL_USERS):
            users = rows[some]
            scores = model.score_pairs(users, np.full(len(users), item))
            if len(scores) > n:
                least = max(least, np.partition(scores, -n)[-n])
            kept = (scores >= least) & np.isfinite(scores)
            best += zip((-scores[kept]).tolist(), model.user_ids[users[kept]].tolist(), strict=True)
            if len(best) >= 2 * n:
                best = sorted(best)[:n]
                least = -best[-1][0]
    return [(user, -score) for score, user in sorted(best)[:n]]


def _have_had(model: Recommender, item: int) -> Array:
    """Return which of a model's users have an entry for the item."""
    found, entries = np.zeros(len(model.user_ids), bool), model.history_items
    for part in panels(len(entries), 1, 1 << 22):
        places = part.start + np.flatnonzero(entries[part] == item)
        found[np.searchsorted(model.history_starts, places, "right") - 1] = True
    return found
