"""The simple rules that a model is measured beside: what a shop could write without it.

    popular            the items that the most users took
    recently_popular   the items with the most events among the newest tenth of all events
    own_items          the user's own items, by their number of events
    neighbours         the items that are most like the user's, by the cosine of their users

Equal scores go by `popular`, and a list that runs short goes on with it.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array

from coded_als.base.arrays import Array
from coded_als.data.sparse import Sparse
from coded_als.kernels.top import Ranked
from coded_als.kernels.top_products import top_products
from coded_als.recommenders.recommender import Recommender

_NEIGHBOURS, _LEAST_NEIGHBOURS = 100, 10  # of each item; a very large catalog gets the fewer
_MOST_NEIGHBOURS_IN_ALL = 8_000_000
# Finding neighbours costs the sum of the squares of the histories' lengths. Beyond these limits,
# which take a few seconds and about 100 MB, only every second user counts, or every third, ...
_MOST_PAIRS, _MOST_ENTRIES = 2e9, 4e6


class Baselines:
    """Makes the rules' lists from the data that a model was trained on."""

    def __init__(self, model: Recommender) -> None:
        self._model, known = model, np.flatnonzero(model.is_known_item)
        self._popular = known[np.argsort(-model.item_counts[known], kind="stable")]

    def lists(self, model: Recommender, users: Array, k: int, repeats: bool) -> dict[str, Ranked]:
        """Return the lists of each rule that applies, for these rows of a model's users.

        `model` has the same items, and may have other users. A row of -1 is a user with no history.
        """
        width, recent = len(model.item_ids), self._model.item_recent_counts
        taken, nothing = _histories(model, users), csr_array((len(users), width))
        same, popular = eye_array(width, format="csr"), self._popular
        rules = {"popular": (nothing, same, popular)}
        if recent is not None:
            order = popular[np.argsort(-recent[popular], kind="stable")]
            rules["recently_popular"] = nothing, same, order
        if model.training.has_history:
            if repeats:
                # Where no pair repeats, a value is the nearest thing to a count.
                counts = (
                    model.history_values if model.history_counts is None else model.history_counts
                )
                rules["own_items"] = _histories(model, users, counts), same, popular
            rules["neighbours"] = taken, self._neighbours, popular
        excluded = None if repeats else taken
        return {
            name: top_products(left, right, min(k, width), order, excluded=excluded, fill=True)
            for name, (left, right, order) in rules.items()
        }

    @cached_property
    def _neighbours(self) -> Sparse:
        """Items × items: each item's cosines with its nearest other items."""
        model, width = self._model, len(self._model.item_ids)
        sizes = np.diff(model.history_starts).astype(float)
        users = np.flatnonzero(sizes**2 <= _MOST_PAIRS / 4)  # one robot must not take it all
        cost = max((sizes[users] ** 2).sum() / _MOST_PAIRS, sizes[users].sum() / _MOST_ENTRIES)
        by_user = _histories(model, users[:: 1 + int(cost)])
        by_user.data *= (
            np.bincount(by_user.indices, minlength=width).clip(min=1)[by_user.indices] ** -0.5
        )
        n = int(np.clip(_MOST_NEIGHBOURS_IN_ALL // width, _LEAST_NEIGHBOURS, _NEIGHBOURS))
        itself = eye_array(width, format="csr")
        found = top_products(by_user.T.tocsr(), by_user, n, self._popular, excluded=itself)
        is_found = found.scores > 0
        starts = np.append(0, is_found.sum(axis=1).cumsum())
        cells = found.scores[is_found], found.items[is_found].astype(np.int32), starts
        return csr_array(cells, (width, width))


def _histories(model: Recommender, users: Array, values: Array | None = None) -> Sparse:
    """Return these users' entries as a matrix: of ones, or of one of the `PerEntry` arrays."""
    firsts = model.history_starts[users]
    sizes = np.where(users < 0, 0, model.history_starts[users + 1] - firsts)
    starts = np.append(0, sizes.cumsum())
    entries = np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], sizes)
    own = np.ones(len(entries), np.float32) if values is None else values[entries]
    return csr_array((own, model.history_items[entries], starts), (len(users), len(model.item_ids)))
