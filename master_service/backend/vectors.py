"""A side's vectors as the workers have them: in pieces, and with the items in a mixed order.

Ids often follow age or popularity. Unmixed, the block with the longest rows would be the slowest to
solve and to check, and the one with the most rows would be most of what the workers exchange.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, inner_products
from coded_als.base.caches import Lazy
from coded_als.base.scratch import Scratch
from coded_als.data.ratings import transposed
from coded_als.training.backend import squares_of
from coded_als.training.prepared import Rows
from master_service.cluster.seats import Piece

# 2³² over the golden ratio, whose multiples spread any run of numbers evenly. The checkpoints of
# version 0.2.0 and the shares that workers keep are in this order, so it must not change.
_GOLDEN = np.uint32(2654435769)


class PiecedVectors:
    """The library's `Vectors`, in the pieces in which they were solved.

    `counts` are the rows' entries. With `places`, the workers have the rows in another order than
    the trainer, which finds its row n at places[n].
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        width: int,
        counts: Array,
        places: Array | None = None,
        gram: Array | None = None,
    ) -> None:
        self.pieces, self.width, self._gram = pieces, width, gram
        self._counts, self._places = counts, places

    @property
    def gram(self) -> Array:
        """YᵀY for these vectors Y: as the workers that solved them added it up, if they did."""
        if self._gram is None:
            self._gram = sum(map(inner_products, self.parts), np.zeros((self.width, self.width)))
        return self._gram

    @property
    def squares(self) -> Array:
        counts = np.split(self._counts, [piece.first_row for piece in self.pieces[1:]])
        return np.asarray(sum(map(squares_of, self.parts, counts)))

    @cached_property
    def whole(self) -> Array:
        return np.concatenate(self.parts)

    @property
    def parts(self) -> list[Array]:
        """The pieces' vectors, without the column of losses that an answer has."""
        return [piece.values[:, : self.width] for piece in self.pieces]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def take(self, rows: Array) -> Array:
        """Return the vectors of these rows, without joining the pieces.

        It is fastest if the rows come in long rising runs, as the columns of sparse rows do.
        """
        like, firsts = self.pieces[0].values, np.array([piece.first_row for piece in self.pieces])
        taken = np.empty((len(rows), like.shape[1]), like.dtype)
        owners = np.searchsorted(firsts, rows, "right") - 1
        places, cuts = rows - firsts[owners], np.flatnonzero(np.diff(owners, prepend=-1, append=-1))
        for start, stop in itertools.pairwise(cuts.tolist()):
            values = self.pieces[owners[start]].values
            # With any other mode, NumPy would fill a buffer first.
            values.take(places[start:stop], axis=0, out=taken[start:stop], mode="clip")
        return taken[:, : self.width]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.whole if self._places is None else self.whole[self._places], dtype)


class Mixing:
    """`order` has the item at each place, and `places` the place of each item."""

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
