"""Measures a model on test rows.

For a user with the relevant items R and the first k recommendations, of which h are in R:
precision is h/k and recall h/|R|. NDCG gives the hit at place i a gain of 1/log₂(i + 1), over the
most that k places could gain. Average precision sums the precision at each hit, over min(k, |R|).
"""

import math
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from coded_als.base.arrays import Array, balanced_slices
from coded_als.base.errors import CodedALSError
from coded_als.base.forks import hold_across_forks
from coded_als.base.scratch import PANEL_ENTRIES
from coded_als.kernels.top import Ranked
from coded_als.recommenders.filters import DEFAULTS
from coded_als.recommenders.ranking import Ranker
from coded_als.recommenders.recommender import Recommender
from coded_als.schema.metrics import Evaluation, beating
from coded_als.solvers.objective import ValueMap

if TYPE_CHECKING:  # it loads SciPy and Numba, which serving does not need
    from coded_als.evaluation.baselines import Baselines

# For each metric, its value for each test user or row.
Results = dict[str, Array]

_IMPORTING = threading.Lock()
hold_across_forks(_IMPORTING)
_SHOWN = "shown"  # beside the metrics of lists: the items that are in any of them


def predict(data: Recommender, users: Array, items: Array) -> Array:
    """Return the score of each (user, item) pair, both given as rows of the model."""
    scores = data.score_pairs(users, items)
    if data.predicts_ratings:
        return np.asarray(scores.clip(data.training.lowest, data.training.highest))
    return np.asarray(scores)


def on_scale_of(data: Recommender, values: Array) -> Array:
    """Return test values after the model's `transform`, so that its scores estimate them."""
    return ValueMap(log=data.training.options.transform == "log")(values)


class TestRows:
    """Test ratings, filtered and indexed once for all models trained on the same entries.

    `users` and `items` are rows of the model, with -1 for an unknown id. With `repeats`, the
    items that a user had in training are ranked too, and count.
    """

    def __init__(
        self,
        data: Recommender,
        users: Array,
        items: Array,
        values: Array,
        relevant_from: float | None = None,
        repeats: bool = False,
    ) -> None:
        self.repeats = repeats
        known = (users >= 0) & (items >= 0)
        known &= (data.user_counts[users] > 0) & data.is_known_item[items]
        self._width, self.known_items = len(data.item_ids), int(data.is_known_item.sum())
        self.users, self._items = users[known].astype(np.int64), items[known]
        self._values = values[known].astype(float)
        cells = self.users * self._width + self._items
        seen, order = np.zeros(len(cells), bool), np.argsort(self.users, kind="stable")
        tested, firsts = np.unique(self.users[order], return_index=True)
        sizes, firsts = np.diff(data.history_starts)[tested], np.append(firsts, len(cells))
        starts = np.concatenate([[0], sizes.cumsum()])
        for some in balanced_slices(starts, 1 + starts[-1] // PANEL_ENTRIES):
            history = np.concatenate([data.history(user).items for user in tested[some].tolist()])
            own = order[firsts[some.start] : firsts[some.stop]]
            seen[own] = _among(cells[own], tested[some].repeat(sizes[some]) * self._width + history)
        is_relevant = (~seen | repeats) & (
            self._values >= (-np.inf if relevant_from is None else relevant_from)
        )
        self._relevant = np.sort(cells[is_relevant])
        self.ranked_users, self._counts = np.unique(
            self._relevant // self._width, return_counts=True
        )
        self.counts = {
            "rows": len(self._values),
            "users": len(self.ranked_users),
            "unknown_rows": int((~known).sum()),
            "seen_rows": int(seen.sum()),
        }

    def by_row(self, data: Recommender, *, baseline: bool = False) -> Results:
        """Return each row's squared and absolute error, by the model or by the mean rating."""
        predicted = data.training.mean if baseline else predict(data, self.users, self._items)
        errors = predicted - on_scale_of(data, self._values)
        return {"rmse": errors**2, "mae": np.abs(errors)} if len(errors) else {}

    def by_user(self, data: Recommender, k: int) -> Results:
        """Return each ranked user's metrics."""
        if not len(self.ranked_users):
            return {}
        return self.of_lists(lists_of(data, self.ranked_users, k, self.repeats), k)

    def by_baselines(self, data: Recommender, baselines: "Baselines", k: int) -> dict[str, Results]:
        """Return each ranked user's metrics, by the name of each baseline that applies."""
        lists = (
            baselines.lists(data, self.ranked_users, k, self.repeats)
            if self.counts["users"]
            else {}
        )
        return {name: self.of_lists(each, k) for name, each in lists.items()}

    def of_lists(self, lists: Ranked, k: int) -> Results:
        """Return each ranked user's metrics, given their lists."""
        listed = lists.items + self._width * self.ranked_users[:, None]
        hits = _among(listed, self._relevant) & np.isfinite(lists.scores)
        shown = np.unique(lists.items[np.isfinite(lists.scores)])
        return list_metrics(hits, self._counts, k) | {_SHOWN: shown}


def lists_of(data: Recommender, users: Array, k: int, repeats: bool) -> Ranked:
    """Return the lists of the users in these rows, of whom there is at least one."""
    filters = DEFAULTS | {"include_seen": repeats}
    batches = list(Ranker(data, k, np.flatnonzero(~data.is_known_item), filters).users(data, users))
    return Ranked(np.vstack([b.items for b in batches]), np.vstack([b.scores for b in batches]))


def list_metrics(hits: Array, relevant: Array, k: int) -> Results:
    """Return each user's metrics, given which places are hits and how many items are relevant."""
    places, reachable = np.arange(1, hits.shape[1] + 1), np.minimum(relevant, k)
    ideal = np.cumsum(1 / np.log2(np.arange(2, reachable.max(initial=1) + 2)))
    return {
        "precision": hits.sum(axis=1) / k,
        "recall": hits.sum(axis=1) / relevant,
        "ndcg": hits @ (1 / np.log2(places + 1)) / ideal[reachable - 1],
        "map": (hits * hits.cumsum(axis=1) / places).sum(axis=1) / reachable,
    }


def margin(variance: float, count: int) -> float:
    """Return half the width of a mean's 95% confidence interval, by Student's t."""
    # SciPy is slow to import, and its import changes the warning filters. `catch_warnings` restores
    # them, but is not thread-safe.
    with _IMPORTING, warnings.catch_warnings():
        from scipy.special import stdtrit

    return float(stdtrit(count - 1, 0.975) * math.sqrt(max(0, variance) / count))


class Tally:
    """Adds up a model's and the baselines' `Results`, over test rows of different users."""

    def __init__(self) -> None:
        self._counts, self._repeats = Counter[str](), False
        # By the baseline's name, or None for the model; and then by the metric.
        self._sums = defaultdict[str | None, dict[str, float]](lambda: defaultdict(float))
        self._squares, self._shown, self._items = defaultdict[str, float](float), set[int](), 0

    def add(self, rows: TestRows, model: Results, baselines: Mapping[str, Results]) -> Self:
        self._counts.update(rows.counts)
        for owner, results in [(None, model), *baselines.items()]:
            for name in results.keys() - {_SHOWN}:
                self._sums[owner][name] += float(results[name].sum())
        for name in model.keys() & {"ndcg", "rmse"}:
            self._squares[name] += float(model[name] @ model[name])
        self._shown.update(model[_SHOWN].tolist() if _SHOWN in model else ())
        self._items, self._repeats = rows.known_items, rows.repeats
        return self

    def evaluation(self, k: int, goal: str) -> Evaluation:
        def mean(name: str, total: float) -> float:
            average = total / self._counts["rows" if name in ("rmse", "mae") else "users"]
            return math.sqrt(average) if name == "rmse" else average

        means = {
            owner: {name: mean(name, total) for name, total in sums.items()}
            for owner, sums in self._sums.items()
        }
        found = Evaluation.model_validate(
            {
                **means.pop(None, {}),
                **self._counts,
                "popular": means.pop("popular", {}),
                "baselines": means,
                "k": k,
                "goal": goal,
                "repeats": self._repeats,
                "coverage": len(self._shown) / self._items if self._shown else None,
                "interval": self._interval("rmse" if goal == "rating" else "ndcg"),
            }
        )
        found.loses_to = beating(found, found)
        return found

    def _interval(self, name: str) -> tuple[float, float] | None:
        count = self._counts["rows" if name == "rmse" else "users"]
        if count < 2 or name not in self._squares:
            return None
        mean = self._sums[None][name] / count
        half = margin((self._squares[name] - count * mean**2) / (count - 1), count)
        low, high = max(0, mean - half), mean + half
        return (math.sqrt(low), math.sqrt(high)) if name == "rmse" else (low, min(1, high))


def evaluate(data: Recommender, parts: Iterable[TestRows], k: int) -> Evaluation:
    """Return all metrics of a model and of the baselines. No two parts share a user."""
    from coded_als.evaluation.baselines import Baselines

    if k < 1:
        raise CodedALSError(f"k must be at least 1, not {k}")
    tally, baselines = Tally(), Baselines(data)
    for rows in parts:
        rules = rows.by_baselines(data, baselines, k)
        rules["popular"] = rules.get("popular", {}) | rows.by_row(data, baseline=True)
        tally.add(rows, rows.by_row(data) | rows.by_user(data, k), rules)
    return tally.evaluation(k, data.goal)


def _among(cells: Array, ascending: Array) -> Array:
    """Return a mask of the `cells` that occur in the sorted array `ascending`."""
    if not len(ascending):
        return np.zeros(cells.shape, bool)
    return np.asarray(ascending.take(np.searchsorted(ascending, cells), mode="clip") == cells)
