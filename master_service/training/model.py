"""The last step of a job: from trained factors to the model that serves them."""

import numpy as np
from scipy.sparse import csr_array

from coded_als.api import JobOptions
from coded_als.internal.arrays import Array
from coded_als.internal.errors import Problem
from coded_als.internal.ratings import Sparse
from coded_als.internal.serving.evaluation import evaluate
from coded_als.internal.serving.model_data import ModelData, Training
from master_service.training.context import Trained
from master_service.training.prepare import Prepared

_HOLDOUT_K = 10


def build_model(data: Prepared, trained: Trained) -> ModelData:
    """Return the model, with its metrics if entries were held out."""
    factors, workload = trained.factors, data.workload
    if not all(np.isfinite(array).all() for array in (trained.loss, *vars(factors).values())):
        raise Problem("the factors overflowed; scale the ratings down, or raise regularization")
    options = workload.options.model_dump(include=set(JobOptions.model_fields))
    training = Training(
        options=JobOptions(**options | {"regularization": workload.objective.penalty}),
        loss=trained.loss,
        mean=data.mean,
        lowest=data.lowest,
        highest=data.highest,
        has_history=not isinstance(data.ratings.matrix, np.ndarray),
    )

    def with_history(entries: "Array | Sparse") -> ModelData:
        history = csr_array(entries.shape) if isinstance(entries, np.ndarray) else entries
        return ModelData(
            user_ids=data.ratings.user_ids,
            item_ids=data.ratings.item_ids,
            user_factors=factors.users,
            item_factors=factors.items,
            user_biases=factors.user_biases,
            item_biases=factors.item_biases,
            user_counts=data.counts[0],
            item_counts=data.counts[1],
            history_starts=history.indptr.astype(np.int64),
            history_items=history.indices,
            history_values=history.data,
            training=training,
        )

    if data.test is not None:
        cells, model = data.test.tocoo(), with_history(data.training)
        training.metrics = evaluate(model, cells.row, cells.col, cells.data, _HOLDOUT_K, None)
    # The users have seen the held-out items too, so those must not be recommended to them.
    return with_history(data.ratings.matrix)
