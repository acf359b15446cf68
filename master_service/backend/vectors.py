"""One side's vectors, in the pieces in which workers solve them and pass them on."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from coded_als.base.arrays import Array, inner_products
from coded_als.training.backend import squares_of
from master_service.cluster.seats import Piece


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
