"""Numbers the items anew for training, so that every block of them is like every other.

Ids often follow age or popularity. The block with the longest rows would then be the slowest to
solve and to check, and the one with the most rows would be most of what the workers exchange.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array
from coded_als.base.caches import Lazy
from coded_als.training.prepared import Rows

# 2³² over the golden ratio, whose multiples spread any run of numbers evenly. The checkpoints of
# version 0.2.0 and the shares that workers keep are in this order, so it must not change.
_GOLDEN = np.uint32(2654435769)


class Mixing:
    """`order` has the item at each place, and `places` the place of each item."""

    def __init__(self, count: int) -> None:
        self.order = np.argsort(np.arange(count, dtype=np.uint32) * _GOLDEN)
        self.places = np.empty(count, np.int32)
        self.places[self.order] = np.arange(count)

    def sides(self, users: Rows, items: Rows) -> tuple[Rows, Rows]:
        """Return both sides of a sparse matrix, with each item at its place."""
        selection = users.selection.then("mixed")
        by_user = Lazy(lambda: self._renumbered(users.matrix()))
        by_item = Lazy(lambda: by_user().T.tocsr())

        def pick_users(rows: Array) -> Any:
            picked = users.pick(rows)
            if isinstance(picked, np.ndarray):
                return picked[:, self.order]
            return self._renumbered(picked).sorted_indices()

        def pick_items(rows: Array) -> Any:
            return by_item()[rows] if by_item.is_made else items.pick(self.order[rows])

        counts = items.counts[self.order]
        return (
            replace(users, selection=selection, matrix=by_user, pick=pick_users),
            replace(items, selection=selection, matrix=by_item, pick=pick_items, counts=counts),
        )

    def _renumbered(self, by_user: Any) -> Any:
        columns = self.places[by_user.indices]
        return csr_array((by_user.data, columns, by_user.indptr), shape=by_user.shape)
