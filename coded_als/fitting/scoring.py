"""Measures trials, all on the same validation rows."""

import numpy as np

from coded_als.api import Evaluation, TuneOptions
from coded_als.base.arrays import Array
from coded_als.data.ratings import row_panels
from coded_als.serving.evaluation import Tally, TestRows
from coded_als.serving.model_data import ModelData
from coded_als.training.prepared import Prepared

_FOLDS = 40  # groups of users; enough to estimate a comparison's noise to about a tenth
# Ranking scores every item for a user, so many users are sampled: at most so many, or fewer where
# that would take more than so many scores, but never fewer than the least.
_MOST_USERS, _MOST_SCORES, _LEAST_USERS = 5000, 200_000_000, 1000
_MOST_ROWS = 500_000  # for ratings, which are scored row by row


class Scorer:
    """Scores models that were trained on `data`, on a sample of the users of its test entries."""

    def __init__(
        self, data: Prepared, tune: TuneOptions, seed: int, relevant_from: float | None
    ) -> None:
        assert data.test is not None
        self.tune, self._relevant_from = tune, relevant_from
        user_counts, item_counts = data.counts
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
        users = np.random.default_rng([seed, len(users)]).permutation(users)[:most]
        self.users = len(users)
        self._fold_of = np.full(len(user_counts), -1)
        self._fold_of[users] = np.arange(len(users)) % _FOLDS
        cells = data.test[np.sort(users)].tocoo()
        self._cells = np.sort(users)[cells.row], cells.col, cells.data
        self._rows: TestRows | None = None
        self._baseline: dict[str, Array] = {}

    def measure(self, model: ModelData) -> tuple[Evaluation, list[float]]:
        """Return a model's metrics, and its score on each fold: NDCG, or minus squared error."""
        if self._rows is None:
            self._rows = TestRows(model, *self._cells, self._relevant_from)
            self._baseline = self._results(self._rows, model, baseline=True)
        rows, results = self._rows, self._results(self._rows, model, baseline=False)
        if self.tune.goal == "rating":
            users, scores = rows.users, -results["rmse"]
        else:
            users, scores = rows.ranked_users, results["ndcg"]
        # Scaled so that the folds' mean is the mean over all.
        folds = np.bincount(self._fold_of[users], scores, _FOLDS) * _FOLDS / len(scores)
        return Tally().add(rows, results, self._baseline).evaluation(
            self.tune.k, self.tune.goal
        ), folds.tolist()

    def _results(self, rows: TestRows, model: ModelData, *, baseline: bool) -> dict[str, Array]:
        if self.tune.goal == "rating":
            return rows.by_row(model, baseline=baseline)
        return rows.by_user(model, self.tune.k, baseline=baseline)
