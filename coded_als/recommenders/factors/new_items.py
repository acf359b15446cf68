"""Adds items without entries to a model, and gives them vectors from their attributes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.texts import id_array, joined
from coded_als.recommenders.recommender import ModelData


def item_numbers(data: ModelData) -> Array:
    """Return each item's factors, any inputs and bias, in the order that `Attributes` has them."""
    inputs = [] if data.item_inputs is None else [data.item_inputs]
    return np.column_stack([data.item_factors, *inputs, data.item_biases])


def with_item_numbers(data: ModelData, numbers: Array) -> ModelData:
    rank, dtype = data.item_factors.shape[1], data.item_factors.dtype
    factors, inputs, biases = (
        np.ascontiguousarray(part, dtype)
        for part in (numbers[:, :rank], numbers[:, rank:-1], numbers[:, -1])
    )
    changed = replace(
        data, item_factors=factors, item_inputs=inputs if inputs.size else None, item_biases=biases
    )
    vars(changed).update({"users": data.users} if "users" in vars(data) else {})  # slow to build
    return changed


def with_items(data: ModelData, ids: Sequence[str]) -> ModelData:
    """Return the model with these further items, which are unknown until they are `described`."""
    if not ids:
        return data
    grown = with_item_numbers(data, np.pad(item_numbers(data), ((0, len(ids)), (0, 0))))
    return grown.changed(
        item_ids=joined(data.item_ids, id_array(ids)),
        item_counts=np.pad(data.item_counts, (0, len(ids))),
        catalog=data.catalog and data.catalog.with_rows(len(ids)),
    )


def described(data: ModelData, rows: Array) -> ModelData:
    """Return the model with vectors from its table, for those of these items that have no entry."""
    rows = rows[data.item_counts[rows] == 0]
    if not (len(rows) and data.attributes and data.catalog):
        return data
    numbers = item_numbers(data)
    numbers[rows] = data.attributes.numbers(data.catalog, rows)
    return with_item_numbers(data, numbers)
