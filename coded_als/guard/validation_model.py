"""Compares a refresh with the served model, on recent rows that neither has seen.

The refreshed model will have seen every row. So a validation model is trained first, in the same
way but without some of the rows that the served model lacks.
"""

import zlib
from dataclasses import replace

import numpy as np

from coded_als.api import Comparison
from coded_als.base.arrays import Array
from coded_als.base.texts import rows_in
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import Sparse
from coded_als.evaluation.comparison import compare
from coded_als.factorizations import trainer_of
from coded_als.recommenders.recommender import Recommender
from coded_als.solvers.context import Factors
from coded_als.training.holdouts import without
from coded_als.training.model import Finish, adjusted_model
from coded_als.training.running import Backends, Training

_K = 10
_LEAST_USERS, _MOST_USERS = 20, 2000  # fewer could show no difference, and more take long to rank
_MOST_WORSE = {"ndcg": 0.1, "rmse": 0.02}  # as a fraction of the served model's metric


def compare_with_served(
    training: Training,
    backends: Backends,
    served: Recommender,
    initial: Factors | None,
    finish: Finish,
) -> Comparison | None:
    """Compare the served model with a validation model; None if too few users have new rows."""
    data, ratings = training.data, training.data.ratings
    if isinstance(data.training, np.ndarray) or not served.training.has_history:
        return None
    places = _new_entries(data.training, ratings, served)
    if len(places) < _LEAST_USERS:
        return None
    held = ratings.scratch.empty(data.training.nnz, bool)
    held[:], held[np.concatenate(places)] = False, True
    name = "validation", zlib.crc32(np.concatenate(places).tobytes())
    training = replace(training, data=without(data, held, *name))
    trainer = trainer_of(training.workload.options.objective)
    trained = training.run(trainer, backends, initial=initial)
    candidate = finish(adjusted_model(training, trained), training.data)
    assert training.data.test is not None
    return compare(
        served, candidate, Ratings(training.data.test, ratings.user_ids, ratings.item_ids), _K
    )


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


def _new_entries(matrix: Sparse, ratings: Ratings, served: Recommender) -> list[Array]:
    """Return, for each sampled user, the positions in `matrix.data` of half their new entries.

    Only users whom the served model knows are sampled, since others would favour any new model.
    """
    random, rows = np.random.default_rng(0), rows_in(served.user_ids, ratings.user_ids)
    columns = rows_in(ratings.item_ids, served.item_ids)
    before = np.append(np.diff(served.history_starts), 0)[rows]
    users = np.flatnonzero((np.diff(matrix.indptr) > before) & (before > 0))
    places = []
    for user in random.permutation(users)[:_MOST_USERS].tolist():
        own = np.arange(matrix.indptr[user], matrix.indptr[user + 1])
        own = own[~np.isin(matrix.indices[own], columns[served.history(rows[user]).items])]
        places.append(random.permutation(own)[: (len(own) + 1) // 2])
    return places
