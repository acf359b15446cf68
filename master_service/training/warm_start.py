"""Starts a job from an earlier model's factors."""

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.ratings import Ratings
from coded_als.internal.serving.model_data import ModelData
from master_service.training.context import Factors, Progress


def matched_factors(initial: ModelData, ratings: Ratings, progress: Progress) -> Factors | None:
    """Return the earlier factors in this dataset's rows, 0 for new ids; None if all are new."""

    def carry(old_ids: Array, ids: Array, *arrays: Array) -> tuple[int, list[Array]]:
        _, old, new = np.intersect1d(old_ids, ids, assume_unique=True, return_indices=True)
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
            f"{len(initial.user_ids):,} "
            f"users and {items_lost:,} of its {len(initial.item_ids):,} items, which are not in "
            "this "
            "dataset; to keep them, upload the new ratings with extends"
        )
    return Factors(users, items, user_biases, item_biases) if user_count or item_count else None
