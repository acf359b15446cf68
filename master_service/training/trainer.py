"""From a dataset to the model that serves it."""

import numpy as np
from scipy.sparse import csr_array

from coded_als import Model
from master_service.datasets.ratings import Ratings
from master_service.training.context import Context, Factors
from master_service.training.full import train_full


def train(ratings: Ratings, context: Context) -> tuple[Model, Factors]:
    context.progress.phase("prepare")
    factors = train_full(ratings.matrix, context)
    history = csr_array(ratings.matrix)
    arrays = {
        "user_factors": factors.users,
        "item_factors": factors.items,
        "user_ids": ratings.user_ids,
        "item_ids": ratings.item_ids,
        "history_starts": history.indptr,
        "history_items": history.indices.astype(np.int32),
    }
    return Model(arrays), factors
