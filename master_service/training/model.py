"""The last step of a job: from trained factors to the model that serves them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from coded_als.api import JobOptions
from coded_als.internal.arrays import Array, is_finite
from coded_als.internal.errors import Problem
from coded_als.internal.ratings import Sparse
from coded_als.internal.serving.evaluation import TestRows
from coded_als.internal.serving.model_data import ModelData, Training
from master_service.training.context import Trained
from master_service.training.prepare import Prepared

_HOLDOUT_K = 10


def build_model(data: Prepared, trained: Trained) -> ModelData:
    """Return the model, with its metrics if entries were held out."""
    if not all(map(is_finite, (np.array(trained.loss), *vars(trained.factors).values()))):
        raise Problem("the factors overflowed; scale the ratings down, or raise regularization")
    model = as_trained(data, trained)
    if data.test is not None:
        cells = data.test.tocoo()
        model.training.metrics = TestRows(model, cells.row, cells.col, cells.data, None).evaluate(
            _HOLDOUT_K
        )
    # The users have seen the held-out items too, so those must not be recommended to them.
    return replace(model, **_history(data.ratings.matrix))


def as_trained(data: Prepared, trained: Trained) -> ModelData:
    """Return a model whose users have seen only the entries that it was trained on."""
    factors, workload = trained.factors, data.workload
    options = workload.options.model_dump(include=set(JobOptions.model_fields))
    training = Training(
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
        training=training,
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
