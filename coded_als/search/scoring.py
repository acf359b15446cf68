"""Measures trials, all on the same validation rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coded_als.api import Evaluation, JobOptions, TuneOptions
from coded_als.base.arrays import Array
from coded_als.data.sparse import row_panels
from coded_als.evaluation.baselines import Baselines
from coded_als.evaluation.metrics import Results, Tally, TestRows
from coded_als.kernels.scoring import Scoring
from coded_als.kernels.top import Ranked
from coded_als.recommenders.factors import FactorPair
from coded_als.solvers.backend import Backend
from coded_als.solvers.prepared import Prepared
from coded_als.training.counts import with_event_counts
from coded_als.training.model import lifts_of, with_users_of

_FOLDS = 40  # groups of users; enough to estimate a comparison's noise to about a tenth
# Ranking scores every item for each user, so users are sampled: _MOST_USERS, or fewer if that would
# take over _MOST_SCORES scores, but at least _LEAST_USERS.
_MOST_USERS, _MOST_SCORES, _LEAST_USERS = 5000, 200_000_000, 1000
_MOST_ROWS = 500_000  # for ratings, which are scored row by row


class Scores(NamedTuple):
    """A trial's metrics, and its NDCG or minus its squared error on each group of users."""

    metrics: Evaluation
    folds: list[float]


class Scorer:
    """Scores models that were trained on `data`, on a sample of the users of its test entries.

    `asked` is what `validation.queries` returns. With it, each query is scored as a user of
    its own, and all queries of one real user share a fold.
    """

    def __init__(
        self,
        data: Prepared,
        tune: TuneOptions,
        options: JobOptions,
        relevant_from: float | None,
        asked: tuple[Prepared, Array] | None = None,
    ) -> None:
        self.tune, self._relevant_from, item_counts = tune, relevant_from, data.counts[1]
        self._has_queries = asked is not None
        self._split, self._repeats = data, options.repeats
        self._rules: Baselines | None = None
        data, owners = asked or (data, None)
        assert data.test is not None
        self._data, user_counts = data, data.counts[0]
        can_be_tested = np.zeros(len(user_counts), bool)
        for rows, panel in row_panels(data.test):
            cells = panel.tocoo()
            is_usable = item_counts[cells.col] > 0
            if relevant_from is not None:
                is_usable &= cells.data >= relevant_from
            can_be_tested[rows.start + cells.row[is_usable]] = True
        users = np.flatnonzero(can_be_tested & (user_counts > 0))
        most = max(_LEAST_USERS, min(_MOST_USERS, _MOST_SCORES // len(item_counts)))
        if tune.goal == "rating":
            most = max(_LEAST_USERS, len(users) * _MOST_ROWS // data.test.nnz)
        users = np.random.default_rng([options.seed, len(users)]).permutation(users)[:most]
        self.users = len(users)
        self._fold_of = np.full(len(user_counts), -1)
        turns = np.arange(len(users)) if owners is None else np.unique_inverse(owners[users])[1]
        self._fold_of[users] = turns % _FOLDS
        cells = data.test[np.sort(users)].tocoo()
        self._cells = np.sort(users)[cells.row], cells.col, cells.data
        self._rows: TestRows | None = None
        self._baselines: dict[str, Results] = {}

    def ready(self, model: FactorPair) -> FactorPair:
        """Return a `raw_model` with its users refitted, if queries or its options need that."""
        options = model.training.options
        if not self._rules and self.tune.goal == "ranking":
            self._rules = Baselines(with_event_counts(model, self._split))
        is_refitted = self._has_queries or options.recency or options.transitions
        return with_users_of(model, self._data) if is_refitted else model

    def by_rating(self, model: FactorPair) -> Scores:
        rows = self._test_rows(model)
        results = rows.by_row(model)
        return self._scores(rows, results, rows.users, -results["rmse"])

    def by_ranking(
        self,
        model: FactorPair,
        ranks: Sequence[int],
        weights: Array | None,
        backend: Backend,
        popularities: Sequence[float] = (),
    ) -> list[Scores]:
        """Return the model's scores, as `TrialRunner.score` describes them."""
        rows, dtype = self._test_rows(model), model.item_factors.dtype
        users = model.user_factors[rows.ranked_users, : ranks[-1]]
        if weights is not None:  # factors without a weight are zeros
            users[:, : len(weights)] *= weights[: ranks[-1]].astype(dtype)
        histories = [model.history(user).items for user in rows.ranked_users.tolist()]
        histories = [items[:0] for items in histories] if self._repeats else histories
        owners = np.arange(len(users)).repeat(list(map(len, histories)))
        scoring = Scoring(
            users,
            model.item_factors[:, : ranks[-1]],
            np.where(model.item_counts, model.item_biases, -np.inf).astype(dtype),
            np.array([owners, np.concatenate(histories)], np.int32),
            ranks,
            min(self.tune.k, len(model.item_ids)),
            lifts_of(model, [each - model.training.options.popularity for each in popularities]),
        )
        best = backend.best_items(scoring)
        lists = map(Ranked, best.items, best.scores)
        results = (rows.of_lists(each, self.tune.k) for each in lists)
        return [self._scores(rows, each, rows.ranked_users, each["ndcg"]) for each in results]

    def _test_rows(self, model: FactorPair) -> TestRows:
        """Return the validation rows, which are the same for every model of the search."""
        if self._rows is None:
            self._rows = TestRows(model, *self._cells, self._relevant_from, self._repeats)
            if self._rules:
                users = with_event_counts(model, self._data)
                self._baselines = self._rows.by_baselines(users, self._rules, self.tune.k)
            else:
                self._baselines = {"popular": self._rows.by_row(model, baseline=True)}
        return self._rows

    def _scores(
        self, rows: TestRows, results: dict[str, Array], users: Array, each: Array
    ) -> Scores:
        # Scaled so that the folds' mean is the mean over all.
        folds = np.bincount(self._fold_of[users], each, _FOLDS) * _FOLDS / len(each)
        tally = Tally().add(rows, results, self._baselines)
        return Scores(tally.evaluation(self.tune.k, self.tune.goal), folds.tolist())
