"""Measures two models on the same test rows, each as its users would meet it.

Unlike `evaluation`, it leaves out no row for an unknown id. An unknown user gets the most-rated
items or the mean rating, and an unknown item is never a hit.
"""

from typing import TYPE_CHECKING

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.errors import CodedALSError
from coded_als.base.texts import joined, rows_in
from coded_als.evaluation.metrics import list_metrics, margin, on_scale_of, predict
from coded_als.recommenders.ranking import Ranker
from coded_als.recommenders.recommender import Recommender
from coded_als.schema.metrics import Comparison, Scorecard

if TYPE_CHECKING:
    from coded_als.data.ratings import Ratings


class _Side:
    """One of the two models, with maps between its rows and the comparison's numbering.

    `users` and `items` give its row for each test user and each of `all_items`, or -1. `codes`
    gives the position in `all_items` of each of its items.
    """

    def __init__(self, data: Recommender, user_ids: Array, all_items: Array) -> None:
        self.data, self.codes = data, rows_in(all_items, data.item_ids)
        self.users = _known(data.user_ids, data.user_counts, user_ids)
        self.items = _known(data.item_ids, data.is_known_item, all_items)

    def has_seen(self, users: Array, items: Array) -> Array:
        """Return which of these pairs, in the order of their users, the model was trained on."""
        seen, (tested, firsts) = np.zeros(len(users), bool), np.unique(users, return_index=True)
        for user, start, stop in zip(tested, firsts, [*firsts[1:], len(users)], strict=False):
            if (row := self.users[user]) >= 0:
                history = set(self.codes[self.data.history(row).items].tolist())
                seen[start:stop] = [item in history for item in items[start:stop].tolist()]
        return seen

    def lists(self, users: Array, k: int) -> Array:
        """Return these users' lists as positions in `all_items`, with -1 in empty places."""
        data, rows = self.data, self.users[users]
        ranker = Ranker(data, k, np.flatnonzero(~data.is_known_item))
        lists, known, done = np.full((len(users), k), -1), np.flatnonzero(rows >= 0), 0
        for ranked in (*ranker.users(data, rows[known]), ranker.popular([rows[:0]])):
            places = known[done : done + len(ranked.items)] if done < len(known) else rows < 0
            items = np.where(np.isfinite(ranked.scores), self.codes[ranked.items], -1)
            lists[places, : items.shape[1]], done = items, done + len(items)
        return lists

    def errors(self, users: Array, items: Array, values: Array) -> Array:
        rows, columns = self.users[users], self.items[items]
        scores, known = np.full(len(rows), self.data.training.mean), (rows >= 0) & (columns >= 0)
        scores[known] = predict(self.data, rows[known], columns[known])
        return np.asarray(scores - on_scale_of(self.data, values))


def compare(
    first: Recommender,
    second: Recommender,
    test: "Ratings",
    k: int,
    relevant_from: float | None = None,
) -> Comparison:
    if k < 1:
        raise CodedALSError(f"k must be at least 1, not {k}")
    all_items = np.unique(joined(joined(first.item_ids, second.item_ids), test.item_ids))
    sides = [_Side(data, test.user_ids, all_items) for data in (first, second)]
    cells, width = test.sparse().tocoo(), len(all_items)
    users, items = cells.row.astype(np.int64), rows_in(all_items, test.item_ids)[cells.col]
    is_new = ~(sides[0].has_seen(users, items) | sides[1].has_seen(users, items))
    users, items, values = users[is_new], items[is_new], cells.data[is_new].astype(float)
    is_relevant = values >= (-np.inf if relevant_from is None else relevant_from)
    ranked, counts = np.unique(users[is_relevant], return_counts=True)
    relevant = users[is_relevant] * width + items[is_relevant]

    lists = [side.lists(ranked, min(k, width)) for side in sides]
    by_user = [
        list_metrics(np.isin(ranked[:, None] * width + each, relevant) & (each >= 0), counts, k)
        for each in lists
    ]
    figures = [{n: float(v.mean()) for n, v in each.items() if len(v)} for each in by_user]
    metric, differences = "ndcg", by_user[1]["ndcg"] - by_user[0]["ndcg"]
    is_alike = first.training.options.transform == second.training.options.transform
    if first.predicts_ratings and second.predicts_ratings and is_alike and len(users):
        errors = [side.errors(users, items, values) for side in sides]
        for own, each in zip(figures, errors, strict=True):
            own |= {"rmse": float(np.sqrt(np.mean(each**2))), "mae": float(np.abs(each).mean())}
        scale = figures[0]["rmse"] + figures[1]["rmse"] or 1  # a² − b² is (a − b) times this
        metric, differences = "rmse", _by_user(users, errors[1] ** 2 - errors[0] ** 2) / scale

    catalog = np.count_nonzero((sides[0].items >= 0) | (sides[1].items >= 0))
    first_card, second_card = (
        Scorecard(
            **own,
            coverage=len(np.unique(each[each >= 0])) / catalog if len(ranked) else None,
            unknown_users=int((side.users[ranked] < 0).sum()),
        )
        for side, own, each in zip(sides, figures, lists, strict=True)
    )
    difference = float(differences.mean()) if len(differences) else None
    half = margin(differences.var(ddof=1), len(differences)) if len(differences) > 1 else None
    return Comparison(
        k=k,
        rows=len(users),
        seen_rows=int((~is_new).sum()),
        users=len(ranked),
        first=first_card,
        second=second_card,
        metric=metric,
        difference=difference,
        interval=None
        if difference is None or half is None
        else (difference - half, difference + half),
        overlap=_overlap(*lists) if len(ranked) else None,
    )


def _known(ids: Array, counts: Array, wanted: Array) -> Array:
    """Return the rows of the wanted ids, with -1 for those that had no entry in training."""
    rows = rows_in(ids, wanted)
    return np.where(np.append(counts, 0)[rows] > 0, rows, -1)


def _by_user(users: Array, values: Array) -> Array:
    """Return one number for each user, whose mean and standard error are those of the rows' mean.

    One user's rows are not independent, so the confidence interval must treat them as a cluster.
    """
    _, owners, sizes = np.unique(users, return_inverse=True, return_counts=True)
    return np.asarray(values.mean() + np.bincount(owners, values - values.mean()) / sizes.mean())


def _overlap(first: Array, second: Array) -> float:
    shared = np.zeros(len(first))
    for users in panels(len(first), first.shape[1] ** 2, 1 << 22):
        is_same = first[users, :, None] == second[users, None, :]
        shared[users] = (is_same.any(axis=2) & (first[users] >= 0)).sum(axis=1)
    return float(np.mean(shared / np.maximum((first >= 0).sum(axis=1), 1)))
