"""Turns trained factors into a model, and an earlier model into the factors to start from."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from coded_als.api import JobOptions
from coded_als.base.arrays import Array, is_finite
from coded_als.base.errors import Problem
from coded_als.base.texts import common_rows
from coded_als.data.ratings import Ratings, Sparse, row_panels
from coded_als.fitting.running import Training
from coded_als.serving.evaluation import TestRows, evaluate
from coded_als.serving.model_data import ModelData, TrainingRecord
from coded_als.training.context import Factors, Progress, Trained

_HOLDOUT_K = 10


def build_model(training: Training, trained: Trained) -> ModelData:
    """Return the model, with its metrics if entries were held out."""
    if not all(map(is_finite, (np.array(trained.loss), *vars(trained.factors).values()))):
        raise Problem("the factors overflowed; scale the ratings down, or raise regularization")
    data, model = training.data, as_trained(training, trained)
    if data.test is not None:
        cells = ((rows.start, panel.tocoo()) for rows, panel in row_panels(data.test))
        parts = (
            TestRows(model, first + each.row, each.col, each.data, None) for first, each in cells
        )
        model.training.metrics = evaluate(model, parts, _HOLDOUT_K)
    # The users have seen the held-out items too, so those must not be recommended to them.
    return replace(model, **_history(data.ratings.matrix))


def as_trained(training: Training, trained: Trained) -> ModelData:
    """Return a model whose users have seen only the entries that it was trained on."""
    factors, data = trained.factors, training.data
    options = training.workload.options.model_dump(include=set(JobOptions.model_fields))
    record = TrainingRecord(
        options=JobOptions(**options | {"regularization": trained.regularization}),
        loss=trained.loss,
        **vars(data.summary),
        has_history=not isinstance(data.ratings.matrix, np.ndarray),
    )
    return ModelData(
        user_ids=data.ratings.user_ids,
        item_ids=data.ratings.item_ids,
        user_factors=factors.users,
        item_factors=factors.items,
        user_biases=factors.user_biases,
        item_biases=factors.item_biases,
        user_counts=data.counts[0],
        item_counts=data.counts[1],
        training=record,
        **_history(data.training),
    )


def _history(entries: "Array | Sparse") -> dict[str, Any]:
    """Return a model's fields for these entries. A dense matrix leaves no history."""
    history = csr_array(entries.shape) if isinstance(entries, np.ndarray) else entries
    starts = history.indptr.astype(np.int64)
    return {
        "history_starts": starts,
        "history_items": history.indices,
        "history_values": history.data,
    }


def matched_factors(initial: ModelData, ratings: Ratings, progress: Progress) -> Factors | None:
    """Return the earlier factors in this dataset's rows, 0 for new ids; None if all are new."""

    def carry(old_ids: Array, ids: Array, *arrays: Array) -> tuple[int, list[Array]]:
        old, new = common_rows(old_ids, ids)
        carried = [np.zeros((len(ids), *array.shape[1:])) for array in arrays]
        for target, source in zip(carried, arrays, strict=True):
            target[new] = source[old]
        return len(new), carried

    user_count, (users, user_biases) = carry(
        initial.user_ids, ratings.user_ids, initial.user_factors, initial.user_biases
    )
    item_count, (items, item_biases) = carry(
        initial.item_ids, ratings.item_ids, initial.item_factors, initial.item_biases
    )
    progress.note(
        f"the initial model knows {user_count:,} of the users and {item_count:,} of the items"
    )
    users_lost, items_lost = len(initial.user_ids) - user_count, len(initial.item_ids) - item_count
    if users_lost or items_lost:
        progress.note(
            f"the new model will lack {users_lost:,} of the initial model's "
            f"{len(initial.user_ids):,} users and {items_lost:,} of its {len(initial.item_ids):,} "
            "items, which are not in this dataset; to keep them, upload the new ratings with "
            "extends"
        )
    return Factors(users, items, user_biases, item_biases) if user_count or item_count else None
