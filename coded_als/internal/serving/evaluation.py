"""Measures a model on test rows.

For a user with the relevant items R and the first k recommendations, of which h are in R:
precision is h/k and recall h/|R|. NDCG gives the hit at place i a gain of 1/log₂(i + 1), over the
most that k places could gain. Average precision sums the precision at each hit, over min(k, |R|).
"""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.errors import CodedALSError
from coded_als.internal.schema.serving import Evaluation, Metrics
from coded_als.internal.serving.model_data import ModelData
from coded_als.internal.serving.ranking import Ranker

_BATCH_PAIRS = 1 << 16  # bounds how many rows of factors are copied at once


def predict(data: ModelData, users: Array, items: Array) -> Array:
    """Return the score of each (user, item) pair, both given as rows of the model."""
    scores = data.user_biases[users].astype(float) + data.item_biases[items]
    for start in range(0, len(users), _BATCH_PAIRS):
        batch = slice(start, start + _BATCH_PAIRS)
        scores[batch] += np.vecdot(data.user_factors[users[batch]], data.item_factors[items[batch]])
    if data.objective.predicts_ratings:
        return np.asarray(scores.clip(data.training.lowest, data.training.highest))
    return np.asarray(scores)


def evaluate(
    data: ModelData, users: Array, items: Array, values: Array, k: int, relevant_from: float | None
) -> Evaluation:
    """Return the metrics of the model and of the most-popular baseline on test ratings.

    `users` and `items` are rows of the model, with -1 for an unknown id.
    """
    if k < 1:
        raise CodedALSError(f"k must be at least 1, not {k}")
    known = (
        (users >= 0) & (items >= 0) & (data.user_counts[users] > 0) & (data.item_counts[items] > 0)
    )
    users, items, values = users[known].astype(np.int64), items[known], values[known].astype(float)
    width = len(data.item_ids)
    cells = users * width + items
    owners = np.repeat(np.arange(len(data.user_ids)), np.diff(data.history_starts))
    seen = _among(cells, owners * width + data.history_items)
    relevant = np.sort(
        cells[~seen & (values >= (-np.inf if relevant_from is None else relevant_from))]
    )
    rows, counts = np.unique(relevant // width, return_counts=True)
    ranker = Ranker(data, k, np.flatnonzero(data.item_counts == 0))

    def measure(predictions: Array | float, *, by_popularity: bool) -> dict[str, float]:
        metrics = {}
        if len(values):
            errors = predictions - values
            metrics = {"rmse": np.sqrt(np.mean(errors**2)), "mae": np.mean(np.abs(errors))}
        if len(rows):
            batches = list(ranker.known_users(rows, by_popularity=by_popularity))
            listed = np.vstack([batch.items for batch in batches]) + width * rows[:, None]
            hits = _among(listed, relevant) & np.isfinite(np.vstack([b.scores for b in batches]))
            metrics |= _ranking_metrics(hits, counts, k)
        return {name: float(value) for name, value in metrics.items()}

    return Evaluation(
        **measure(predict(data, users, items), by_popularity=False),
        popular=Metrics(**measure(data.training.mean, by_popularity=True)),
        k=k,
        rows=len(values),
        unknown_rows=int((~known).sum()),
        seen_rows=int(seen.sum()),
        users=len(rows),
    )


def _ranking_metrics(hits: Array, relevant: Array, k: int) -> dict[str, float]:
    """Return the mean metrics, given each user's hits by place and count of relevant items."""
    places = np.arange(1, hits.shape[1] + 1)
    gains, reachable = 1 / np.log2(places + 1), np.minimum(relevant, k)
    return {
        "precision": np.mean(hits.sum(axis=1) / k),
        "recall": np.mean(hits.sum(axis=1) / relevant),
        "ndcg": np.mean(hits @ gains / gains.cumsum()[reachable - 1]),
        "map": np.mean((hits * hits.cumsum(axis=1) / places).sum(axis=1) / reachable),
    }


def _among(cells: Array, ascending: Array) -> Array:
    """Return a mask of the `cells` that occur in the sorted array `ascending`."""
    if not len(ascending):
        return np.zeros(cells.shape, bool)
    return np.asarray(ascending.take(np.searchsorted(ascending, cells), mode="clip") == cells)
