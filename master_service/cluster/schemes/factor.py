"""One side's vectors, in the pieces in which workers solve them and pass them on."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from coded_als.internal.arrays import Array, ceil_div, inner_products, panels
from master_service.cluster.seats import Piece

_SMALL_PIECE_BYTES = 1 << 18  # joining smaller ones is quicker than visiting each


class Factor:
    """One side's vectors, in the pieces in which they were solved. NumPy sees one array."""

    def __init__(self, pieces: Sequence[Piece], width: int, gram: Array | None = None) -> None:
        self.pieces, self.width, self._gram = pieces, width, gram

    @property
    def gram(self) -> Array:
        """YᵀY for these vectors Y: as the workers that solved them added it up, if they did."""
        if self._gram is None:
            self._gram = sum(map(inner_products, self.parts), np.zeros((self.width, self.width)))
        return self._gram

    @classmethod
    def cut(cls, vectors: Array, count: int) -> Self:
        """Return these vectors in at most `count` pieces, which no worker holds yet."""
        slices = panels(len(vectors), 1, ceil_div(len(vectors), count))
        return cls([Piece(rows.start, vectors[rows]) for rows in slices], vectors.shape[1])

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

    def row(self, number: int) -> Array:
        piece = next(piece for piece in reversed(self.pieces) if piece.first_row <= number)
        return np.asarray(piece.values[number - piece.first_row, : self.width])

    def take(self, rows: Array) -> Array:
        """Return the vectors of these rows, which must be in order, without joining the pieces."""
        if "whole" in vars(self) or self.pieces[0].values.nbytes < _SMALL_PIECE_BYTES:
            return np.asarray(self.whole[rows])
        firsts = [piece.first_row for piece in self.pieces]
        wanted = np.split(rows, rows.searchsorted(firsts[1:]))
        return np.concatenate(
            [part[own - first] for part, own, first in zip(self.parts, wanted, firsts, strict=True)]
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.whole, dtype)
