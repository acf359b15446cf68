"""The heavy arithmetic that a trainer may ask for, whoever does it.

`local` does it in this process, and the master's backend on workers. Results agree to rounding.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from coded_als.base.arrays import Array, inner_products
from coded_als.kernels.method import Method
from coded_als.kernels.scoring import Scoring
from coded_als.kernels.top import Ranked
from coded_als.solvers.basis import Basis
from coded_als.solvers.prepared import Rows
from coded_als.solvers.row_check import EntryTerms
from coded_als.solvers.scaled import ScaledRatings

if TYPE_CHECKING:  # it loads Numba
    from coded_als.kernels.neighbours import Cooccurrence

Meanwhile = Callable[[], None]


class Backend(Protocol):
    """Does the arithmetic of one training."""

    @property
    def precision(self) -> str:
        """The floating-point type that it computes in."""

    def products(self, x: ScaledRatings) -> "Products":
        """Return the products with a matrix, for a family that is linear in the ratings."""

    def alternation(self, users: Rows, items: Rows) -> "Alternation":
        """Return the half-steps on a matrix, for a family that solves row by row."""

    def best_items(self, scoring: Scoring) -> Ranked:
        """Return each user's best items, from which a search computes a trial's metrics."""

    def neighbours(self, groups: "Cooccurrence") -> Ranked:
        """Return each item's nearest neighbours, for a learnt model."""


class Products(ABC):
    """Products with a tall matrix R and with D = RᵀR, and among the solver's own matrices.

    A method is named for its operands, in the letters of `factorizations/full/als.py`: `db` is DB,
    and `bte` is BᵀE. The last four exist so that the cluster can code them for the solver `paper`.
    """

    @abstractmethod
    def db(self, b: Array) -> Array: ...

    @abstractmethod
    def rh(self, h: Array, /) -> Array:
        """Return RH, for any H with a row for each column of R."""

    def db_beside(self, b: Array, meanwhile: Meanwhile) -> Array:
        """Return DB, and call `meanwhile` once. A cluster does that while its workers multiply."""
        meanwhile()
        return self.db(b)

    def basis(self, rows: Array) -> Basis:
        """Return a basis that is kept in this array."""
        return Basis(rows)

    def btb(self, b: Array) -> Array:
        return inner_products(b)

    def bte(self, b: Array, e: Array) -> Array:
        return np.asarray(b.T @ e)

    def eg(self, e: Array, g: Array) -> Array:
        return np.asarray(e @ g)

    def bf(self, b: Array, square: Array) -> Array:
        """Return B times a d×d matrix, which is F⁻¹ in the paper."""
        return np.asarray(b @ square.astype(b.dtype))


class Vectors(Protocol):
    """A vector for each user, or for each item, which stay wherever the backend keeps them.

    A trainer needs only their small summaries, until `np.asarray` gathers them.
    """

    @property
    def gram(self) -> Array:
        """Σ xxᵀ over the vectors x."""

    @property
    def squares(self) -> Array:
        """Shape (2, rank): each column's sum of squares, plain and weighted by the rows' counts."""

    @property
    def nbytes(self) -> int: ...

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array: ...


@dataclass(frozen=True)
class HalfStep:
    """Asks for better vectors for one side, with those of the other side fixed."""

    side: int  # 0 for the users, 1 for the items
    method: Method
    arrays: Mapping[str, Array]  # `flat`, `per_entry`, and any `white` and `back`: see `Method`
    terms: EntryTerms  # the family's own statement of its loss, to check answers by
    fixed: Vectors
    guess: Vectors | None


class Alternation(Protocol):
    """Solves the two sides of one matrix in turn."""

    def hold(self, side: int, vectors: Array) -> Vectors:
        """Take over a side's vectors, from the start of a training or from a checkpoint."""

    def solve(self, step: HalfStep) -> tuple[Vectors, float]:
        """Return the side's new vectors, and the sum of its rows' losses."""
