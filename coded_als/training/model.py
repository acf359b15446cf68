"""Turns trained factors into a model, and an earlier model into the factors to start from.

A model is made in three stages, each of which calls the one before: `raw_model`, `adjusted_model`
and `build_model`. Trials and validation models stop at one of the first two.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from coded_als.api import JobOptions
from coded_als.base.arrays import Array, is_finite
from coded_als.base.errors import Problem
from coded_als.base.texts import common_rows, joined, rows_in
from coded_als.data.ratings import Ratings
from coded_als.data.sparse import Sparse, row_panels
from coded_als.evaluation.metrics import TestRows, evaluate
from coded_als.factorizations.full import Full
from coded_als.recommenders.factors import FactorPair
from coded_als.recommenders.factors.fold_in import fit_users, unit_parts
from coded_als.recommenders.recommender import Recommender, TrainingRecord
from coded_als.solvers.context import Factors, Progress, Trained
from coded_als.solvers.prepared import Prepared
from coded_als.training.counts import pair_counts, with_event_counts, without_refunded_users
from coded_als.training.running import Training

# Adds the item table to a model, given the entries that the model was trained on.
Finish = Callable[[FactorPair, Prepared], FactorPair]
_Model = TypeVar("_Model", bound=Recommender)
_HOLDOUT_K = 10


def build_model(training: Training, trained: Trained, finish: Finish, data: Prepared) -> FactorPair:
    """Return the job's final model, with metrics if events were held out.

    `data` is the training's data, with all of the dataset's users and items and any test entries.
    """
    if not all(map(is_finite, (np.array(trained.loss), *vars(trained.factors).values()))):
        raise Problem("the factors overflowed; scale the ratings down, or raise regularization")
    model = adjusted_model(training, trained)
    model = widened(model, data)
    model = without_refunded_users(finish(with_event_counts(model, data), data), data)
    return measured(model, data, has_times=bool(model.objective.recency))


def measured(model: _Model, data: Prepared, *, has_times: bool) -> _Model:
    """Return the model with its metrics on any test entries, and with all entries as seen."""
    whole = data.ratings
    if data.test is not None:
        repeats = model.training.options.repeats
        cells = ((rows.start, panel.tocoo()) for rows, panel in row_panels(data.test))
        parts = (TestRows(model, at + c.row, c.col, c.data, None, repeats) for at, c in cells)
        model.training.metrics = evaluate(model, parts, _HOLDOUT_K)
    # The users have seen the held-out items too, so those must not be recommended to them.
    counts = pair_counts(whole.unmerged, whole.entries, whole.scratch) if whole.unmerged else None
    times = whole.times if has_times else None
    return replace(model, **_history(whole.matrix), history_times=times, history_counts=counts)


def widened(model: _Model, data: Prepared) -> _Model:
    """Return a model of `training_alone(data)` with rows of zeros for the dataset's other ids.

    Cold-start items that the dataset lacks come last.
    """
    ratings, arrays = data.ratings, dict[str, Any]()
    if model.user_ids is ratings.user_ids:  # it was trained with all of them
        return model
    others = model.item_ids[rows_in(ratings.item_ids, model.item_ids) < 0]
    item_ids = joined(ratings.item_ids, others) if len(others) else ratings.item_ids
    users, items = np.flatnonzero(data.counts[0]), rows_in(item_ids, model.item_ids)
    for per, rows, count in (
        ("user", users, len(ratings.user_ids)),
        ("item", items, len(item_ids)),
    ):
        for name, array in model.per(per).items():
            arrays[name] = np.zeros((count, *array.shape[1:]), array.dtype)
            arrays[name][rows] = array
    if model.event_starts is not None:
        arrays["event_starts"] = model.event_starts[np.append(0, (data.counts[0] > 0).cumsum())]
    for name, array in (model.per("event") | arrays).items():
        if name.endswith("_items"):
            arrays[name] = items.astype(array.dtype)[array]
    arrays |= {"user_ids": ratings.user_ids, "item_ids": item_ids, **_history(data.training)}
    arrays["history_counts"] = pair_counts(data.events, data.sparse.nnz, ratings.scratch)
    arrays["catalog"] = model.catalog and model.catalog.for_items(model.item_ids, item_ids)
    return replace(model, **arrays)


def adjusted_model(training: Training, trained: Trained) -> FactorPair:
    """Return `raw_model` with recency and popularity applied. Its histories lack test entries."""
    model, options = raw_model(training, trained), training.workload.options
    if options.recency or options.transitions:
        model = with_users_of(model, training.data)
    return with_popularity(model, options.popularity)


def with_popularity(model: FactorPair, power: float) -> FactorPair:
    """Return a `raw_model` with each item's factors multiplied by its count to this power."""
    if not power:
        return model
    [lifts] = lifts_of(model, [power])
    options = model.training.options.model_copy(update={"popularity": power})
    record = model.training.model_copy(update={"options": options})
    return replace(model, item_factors=model.item_factors * lifts[:, None], training=record)


def lifts_of(model: FactorPair, powers: Sequence[float]) -> Array:
    """Return a row for each power, with the items' counts to that power."""
    lifts = model.item_counts.clip(min=1) ** np.array(powers, float)[:, None]
    return np.asarray(lifts, model.item_factors.dtype)


def with_users_of(model: FactorPair, data: Prepared) -> FactorPair:
    """Return the model with the users of this data, each fitted to their training entries."""
    factors, biases = fit_users(model, data.sparse, data.times)
    users: dict[str, Any] = {"user_ids": data.ratings.user_ids, "user_counts": data.counts[0]}
    return replace(
        model, user_factors=factors, user_biases=biases, **users | _history(data.training)
    )


def raw_model(training: Training, trained: Trained) -> FactorPair:
    """Return a model with the factors as training left them, before recency and popularity."""
    factors, data = trained.factors, training.data
    options = training.workload.options.model_dump(include=set(JobOptions.model_fields))
    record = TrainingRecord(
        options=JobOptions(**options | {"regularization": trained.regularization, "popularity": 0}),
        loss=trained.loss,
        **vars(data.summary),
        has_history=not isinstance(data.ratings.matrix, np.ndarray),
    )
    model = FactorPair(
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
    if isinstance(objective := model.objective, Full) and objective.transitions:
        inputs = training.with_transitions.entry_contributions(
            objective, factors.users, unit_parts(model)
        )
        return replace(model, item_inputs=inputs)
    return model


def _history(entries: "Array | Sparse") -> dict[str, Any]:
    """Return a model's fields for these entries. A dense matrix leaves no history."""
    history = csr_array(entries.shape) if isinstance(entries, np.ndarray) else entries
    starts = history.indptr.astype(np.int64)
    return {
        "history_starts": starts,
        "history_items": history.indices,
        "history_values": history.data,
    }


def matched_factors(initial: Recommender, ratings: Ratings, progress: Progress) -> Factors | None:
    """Return the earlier factors in this dataset's rows, 0 for new ids; None if all are new."""
    if not isinstance(initial, FactorPair):
        raise Problem(f"initial_model needs a pair of factors, and not the kind {initial.kind!r}")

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
    if initial.attributes:  # the item table brings back those without entries
        rated = initial.item_ids[initial.item_counts > 0]
        items_lost = len(rated) - len(common_rows(rated, ratings.item_ids)[0])
    if users_lost or items_lost:
        progress.note(
            f"the new model will lack {users_lost:,} of the initial model's "
            f"{len(initial.user_ids):,} users and {items_lost:,} of its {len(initial.item_ids):,} "
            "items, which are not in this dataset; to keep them, upload the new ratings with "
            "extends"
        )
    return Factors(users, items, user_biases, item_biases) if user_count or item_count else None
