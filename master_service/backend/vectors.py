"""The users' or items' vectors as the workers have them: in shards, with the items shuffled.

Item ids often follow age or popularity. Without the shuffle, the block with the longest rows would
be the slowest to solve and to check, and the block with the most rows would be most of what the
workers exchange.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, inner_products, squares_of, take_rows
from coded_als.base.caches import Lazy
from coded_als.base.scratch import Scratch
from coded_als.data.sparse import transposed
from coded_als.solvers.backend import HalfStep
from coded_als.solvers.prepared import Rows
from master_service.cluster.values import Shard

# 2³² over the golden ratio, whose multiples spread any run of numbers evenly. The checkpoints of
# version 0.2.0 and the shares that workers keep are in this order, so it must not change.
_GOLDEN = np.uint32(2654435769)


class Lineage(NamedTuple):
    """The half-step that made vectors which only workers have, and a function to gather them."""

    step: HalfStep
    gather: Callable[["ShardedVectors"], None]


@dataclass(eq=False)
class ShardedVectors:
    """The library's `Vectors`, in the shards in which they were solved."""

    shards: Sequence[Shard]
    width: int
    counts: Array  # how many entries each row has
    places: Array | None  # the workers have the trainer's row n at places[n]
    added_gram: Array | None = None  # the sum of the workers' parts of `gram`, if they sent any
    added_squares: Array | None = None
    lineage: Lineage | None = None  # while the master lacks the shards' values
    _whole: Array | None = None

    @property
    def gram(self) -> Array:
        if self.added_gram is None:
            zeros = np.zeros((self.width, self.width))
            self.added_gram = sum(map(inner_products, self.parts), zeros)
        return self.added_gram

    @property
    def squares(self) -> Array:
        if self.added_squares is not None:
            return self.added_squares
        counts = (self.counts[shard.rows.start : shard.rows.stop] for shard in self.shards)
        return np.asarray(sum(map(squares_of, self.parts, counts)))

    @property
    def whole(self) -> Array:
        # Python 3.11's `cached_property` has one lock for all instances. A job would hold it while
        # the event loop gathers its shards, and the loop would wait for it on another job's behalf.
        if self._whole is None:
            self._whole = np.concatenate(self.parts)
        return self._whole

    @property
    def parts(self) -> list[Array]:
        """The shards' vectors, without the column of losses that an answer has."""
        return [values[:, : self.width] for values in self._values()]

    @property
    def nbytes(self) -> int:
        return sum(shard.size for shard in self.shards)

    def gather(self) -> None:
        """Get the values from the workers, unless the master has them."""
        if self.lineage:
            self.lineage.gather(self)

    def take(self, rows: Array) -> Array:
        if self._whole is not None:
            return self._whole.take(rows, axis=0)
        return take_rows(self._values(), rows)[:, : self.width]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.whole if self.places is None else self.whole[self.places], dtype)

    def _values(self) -> list[Array]:
        self.gather()
        return [np.asarray(shard.values) for shard in self.shards]


class ItemShuffle:
    """The workers' order of the items. `order[place]` is an item, and `places[item]` its place."""

    def __init__(self, count: int) -> None:
        self.order = np.argsort(np.arange(count, dtype=np.uint32) * _GOLDEN)
        self.places = np.empty(count, np.int32)
        self.places[self.order] = np.arange(count)

    def sides(self, users: Rows, items: Rows) -> tuple[Rows, Rows]:
        """Return both sides of a sparse matrix, with each item at its place."""
        selection = users.selection.then("mixed")
        by_user = Lazy(lambda: self._renumbered(users.matrix(), users.scratch))
        by_item = Lazy(lambda: transposed(by_user(), users.scratch))

        def pick_users(rows: Array) -> Any:
            picked = users.pick(rows)
            if isinstance(picked, np.ndarray):
                return picked[:, self.order]
            return self._renumbered(picked, Scratch()).sorted_indices()

        def pick_items(rows: Array) -> Any:
            return by_item()[rows] if by_item.is_made else items.pick(self.order[rows])

        counts = items.counts[self.order]
        return (
            replace(users, selection=selection, matrix=by_user, pick=pick_users),
            replace(items, selection=selection, matrix=by_item, pick=pick_items, counts=counts),
        )

    def _renumbered(self, by_user: Any, scratch: Scratch) -> Any:
        columns = scratch.mapped(by_user.indices, self.places.take, by_user.indices.dtype)
        return csr_array((by_user.data, columns, by_user.indptr), shape=by_user.shape)
