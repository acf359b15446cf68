"""Counts of the training events, which a model keeps since its merged entries do not tell them."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.scratch import PANEL_ENTRIES, Scratch
from coded_als.data.events import Events
from coded_als.data.sparse import Sparse, row_panels
from coded_als.recommenders.recommender import Recommender
from coded_als.solvers.prepared import Prepared

_Model = TypeVar("_Model", bound=Recommender)
_RECENT_SHARE = 0.1
_SAMPLED_TIMES = 1_000_000  # of more events, an even sample says where the newest tenth begins


def with_event_counts(model: _Model, data: Prepared) -> _Model:
    """Return the model with the counts that baselines need. Its histories must be `data`'s."""
    if isinstance(data.training, np.ndarray):
        return model
    return replace(
        model,
        history_counts=pair_counts(data.events, data.training.nnz, data.ratings.scratch),
        item_recent_counts=data.statistic("recent", lambda: _recent_counts(data.events)),
    )


def pair_counts(events: Events, entries: int, scratch: Scratch) -> Array | None:
    """Return the number of events of each of their `entries` pairs, or None if none repeats."""
    if len(events) == entries:
        return None
    parts = (np.diff(firsts, append=starts[-1]) for _, starts, firsts in events.pairs())
    return scratch.joined(parts, entries, np.int32)


def without_refunded_users(model: _Model, data: Prepared) -> _Model:
    """Return the model with those users unknown whose later events undid all that they took."""
    if model.predicts_ratings or isinstance(data.training, np.ndarray) or not data.events.rule:
        return model
    is_refunded = _has_positive(data.events.cells) & ~_has_positive(data.training)
    return replace(model, user_counts=np.where(is_refunded, 0, model.user_counts))


def _recent_counts(events: Events) -> Array | None:
    """Return how many of the newest tenth of the events each item has."""
    if (times := events.times) is None:
        return None
    sample = times[:: 1 + len(times) // _SAMPLED_TIMES]
    if not len(sample := sample[~np.isnan(sample)]):
        return None
    since = np.quantile(sample, 1 - _RECENT_SHARE, method="lower")
    items, counts = events.cells.indices, np.zeros(events.cells.shape[1], np.int64)
    for part in panels(len(times), 1, max(PANEL_ENTRIES, 8 * len(counts))):
        counts += np.bincount(items[part][times[part] >= since], minlength=len(counts))
    return counts


def _has_positive(matrix: Sparse) -> Array:
    """Return which rows have a value above 0."""
    return np.concatenate(
        [
            np.diff(np.searchsorted(np.flatnonzero(panel.data > 0), panel.indptr)) > 0
            for _, panel in row_panels(matrix)
        ]
    )
