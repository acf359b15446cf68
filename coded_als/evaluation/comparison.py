"""Measures a model and a rival on the same test rows, each as its users would meet it.

The rival is another model, or anyone's lists. Unlike `metrics`, this leaves out no row for an
unknown id. An unknown user gets the most-rated items or the mean rating, and an unknown item is
never a hit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.errors import CodedALSError
from coded_als.base.texts import joined, rows_in
from coded_als.data.ratings import Ratings
from coded_als.evaluation.baselines import Baselines
from coded_als.evaluation.metrics import list_metrics, lists_of, margin, on_scale_of, predict
from coded_als.kernels.top import Ranked
from coded_als.recommenders.recommender import Recommender
from coded_als.schema.metrics import Comparison, Metrics, Scorecard, beating


class Lists(NamedTuple):
    """Anyone's recommendations: each user's items, best first."""

    user_ids: Array
    item_ids: Array
    starts: Array  # where each user's items begin, and at last their number
    items: Array  # positions in `item_ids`


class _Side:
    """A model or lists, with maps between its own rows and the comparison's numbering.

    `users` and `items` give its row for each test user and each of `all_items`, or -1. `codes`
    gives the position in `all_items` of each of its items.
    """

    def __init__(self, own: Recommender | Lists, user_ids: Array, all_items: Array) -> None:
        self.codes = rows_in(all_items, own.item_ids)
        self.users, self.items = rows_in(own.user_ids, user_ids), rows_in(own.item_ids, all_items)


class _ModelSide(_Side):
    def __init__(self, model: Recommender, user_ids: Array, all_items: Array) -> None:
        super().__init__(model, user_ids, all_items)
        self.model = model
        self.users = _known(self.users, model.user_counts)
        self.items = _known(self.items, model.is_known_item)

    def seen(self, user: int) -> Array:
        """Return the items that the model was trained on for this test user."""
        row = self.users[user]
        return self.codes[self.model.history(row).items if row >= 0 else slice(0)]

    def has_seen(self, users: Array, items: Array) -> Array:
        """Return which of these pairs, in the order of their users, the model was trained on."""
        seen, (tested, firsts) = np.zeros(len(users), bool), np.unique(users, return_index=True)
        for user, start, stop in zip(tested, firsts, [*firsts[1:], len(users)], strict=False):
            history = set(self.seen(user).tolist())
            seen[start:stop] = [item in history for item in items[start:stop].tolist()]
        return seen

    def lists(self, users: Array, k: int, repeats: bool) -> Array:
        """Return these users' lists as positions in `all_items`, with -1 in empty places."""
        model, rows = self.model, self.users[users]
        lists, known = np.full((len(users), k), -1), np.flatnonzero(model.is_known_item)
        popular = known[np.argsort(-model.popularity[known], kind="stable")[:k]]
        lists[rows < 0, : len(popular)] = self.codes[popular]
        if (rows >= 0).any():
            lists[rows >= 0] = self.coded(lists_of(model, rows[rows >= 0], k, repeats), k)
        return lists

    def baselines(self, users: Array, k: int, repeats: bool) -> Iterator[tuple[str, Array]]:
        found = Baselines(self.model).lists(self.model, self.users[users], k, repeats)
        return ((name, self.coded(ranked, k)) for name, ranked in found.items())

    def coded(self, ranked: Ranked, k: int) -> Array:
        items = np.where(np.isfinite(ranked.scores), self.codes[ranked.items], -1)
        return np.pad(items, ((0, 0), (0, k - items.shape[1])), constant_values=-1)

    def errors(self, users: Array, items: Array, values: Array) -> Array:
        rows, columns = self.users[users], self.items[items]
        scores, known = np.full(len(rows), self.model.training.mean), (rows >= 0) & (columns >= 0)
        scores[known] = predict(self.model, rows[known], columns[known])
        return np.asarray(scores - on_scale_of(self.model, values))


class _ListsSide(_Side):
    """Lists, which get the same help as the model that they are compared with.

    A user without a list gets the most-rated items. Without `repeats`, the items that the user had
    before are passed over, since they could never count.
    """

    def __init__(self, lists: Lists, user_ids: Array, all_items: Array, model: _ModelSide) -> None:
        super().__init__(lists, user_ids, all_items)
        self._lists, self._model = lists, model
        if self.users.max() < 0 or self.items[model.codes].max() < 0:
            raise CodedALSError(
                f"the lists, with users such as {str(lists.user_ids[0])!r} and items such as "
                f"{str(lists.item_ids[0])!r}, share no user with the test rows or no item with the "
                "model; name their columns user and item, and write the ids alike"
            )

    def lists(self, users: Array, k: int, repeats: bool, popular: Array) -> Array:
        lists, starts = popular.copy(), self._lists.starts
        for place, (user, row) in enumerate(zip(users, self.users[users], strict=True)):
            if row >= 0:
                own = self.codes[self._lists.items[starts[row] : starts[row + 1]]]
                own = (own if repeats else own[~np.isin(own, self._model.seen(user))])[:k]
                lists[place, : len(own)], lists[place, len(own) :] = own, -1
        return lists


def compare(
    first: Recommender,
    second: Recommender | Lists,
    test: Ratings,
    k: int,
    relevant_from: float | None = None,
    repeats: bool = False,
) -> Comparison:
    if k < 1:
        raise CodedALSError(f"k must be at least 1, not {k}")
    all_items = np.unique(joined(joined(first.item_ids, second.item_ids), test.item_ids))
    ours = _ModelSide(first, test.user_ids, all_items)
    theirs = (
        _ListsSide(second, test.user_ids, all_items, ours)
        if isinstance(second, Lists)
        else _ModelSide(second, test.user_ids, all_items)
    )
    models = [side for side in (ours, theirs) if isinstance(side, _ModelSide)]
    cells, width = test.sparse().tocoo(), len(all_items)
    users, items = cells.row.astype(np.int64), rows_in(all_items, test.item_ids)[cells.col]
    is_new = np.ones(len(users), bool)
    for side in [] if repeats else models:
        is_new &= ~side.has_seen(users, items)
    users, items, values = users[is_new], items[is_new], cells.data[is_new].astype(float)
    is_relevant = values >= (-np.inf if relevant_from is None else relevant_from)
    ranked, counts = np.unique(users[is_relevant], return_counts=True)
    relevant, length = users[is_relevant] * width + items[is_relevant], min(k, width)

    def by_user(lists: Array) -> dict[str, Array]:
        hits = np.isin(ranked[:, None] * width + lists, relevant) & (lists >= 0)
        return list_metrics(hits, counts, k)

    def means(results: dict[str, Array]) -> dict[str, float]:
        return {name: float(each.mean()) for name, each in results.items() if len(each)}

    rules = dict(ours.baselines(ranked, length, repeats))
    lists = [side.lists(ranked, length, repeats) for side in models]
    if isinstance(theirs, _ListsSide):
        lists.append(theirs.lists(ranked, length, repeats, rules["popular"]))
    results = list(map(by_user, lists))
    figures, baselines = list(map(means, results)), {n: means(by_user(r)) for n, r in rules.items()}
    metric, differences = "ndcg", results[1]["ndcg"] - results[0]["ndcg"]
    if _predict_alike(first, second) and len(users):
        errors = [side.errors(users, items, values) for side in models]
        errors.append(first.training.mean - on_scale_of(first, values))
        for own, each in zip([*figures, baselines["popular"]], errors, strict=True):
            own |= {"rmse": float(np.sqrt(np.mean(each**2))), "mae": float(np.abs(each).mean())}
        scale = figures[0]["rmse"] + figures[1]["rmse"] or 1  # a² − b² is (a − b) times this
        metric, differences = "rmse", _by_user(users, errors[1] ** 2 - errors[0] ** 2) / scale
    catalog = np.count_nonzero((ours.items >= 0) | (theirs.items >= 0))
    first_card, second_card = (
        Scorecard.model_validate(
            {
                **own,
                "coverage": len(np.unique(each[each >= 0])) / catalog if len(ranked) else None,
                "unknown_users": int((side.users[ranked] < 0).sum()),
            }
        )
        for side, own, each in zip((ours, theirs), figures, lists, strict=True)
    )
    difference = float(differences.mean()) if len(differences) else None
    half = margin(differences.var(ddof=1), len(differences)) if len(differences) > 1 else None
    found = Comparison(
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
        popular=Metrics(**baselines.pop("popular")),
        baselines={name: Metrics(**each) for name, each in baselines.items()},
        repeats=repeats,
    )
    for card in (found.first, found.second):
        card.loses_to = beating(found, card)
    return found


def _predict_alike(first: Recommender, second: Recommender | Lists) -> bool:
    """Return whether both predict ratings, and on the same scale."""
    return (
        isinstance(second, Recommender)
        and first.predicts_ratings
        and second.predicts_ratings
        and first.training.options.transform == second.training.options.transform
    )


def _known(rows: Array, counts: Array) -> Array:
    """Return these rows, with -1 for those that had no entry in training."""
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
