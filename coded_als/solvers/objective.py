"""The base class of a family's objective: its options, its traits, and how it fits a new user."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from coded_als.base.arrays import Array


@dataclass(frozen=True)
class ValueMap:
    """Maps each value r to 1, or to sign(r)·log(1 + |r|), or to itself, and divides by `unit`."""

    binary: bool = False
    log: bool = False
    unit: float = 1.0

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """Return the map that these job options ask for."""
        return cls(options.get("binary", False), options.get("transform") == "log")

    def __call__(self, values: Array) -> Array:
        """Return the mapped values, which may be the same array."""
        if self.binary:
            return np.ones_like(values)
        if self.log:
            values = np.copysign(np.log1p(np.abs(values)), values)
        return values if self.unit == 1 else values / self.unit


@dataclass(frozen=True)
class TrainedItems:
    """The item side of a model, which a new user is fitted to."""

    factors: Array
    biases: Array
    counts: Array
    mean_rating: float
    popularity: float = 0  # the factors have been multiplied by their counts to this power
    has_new: bool = False  # whether items without entries have factors, which training never saw
    _squares: dict[float, Array] = field(default_factory=dict)

    def weights(self, damping: float, rows: Array | slice = slice(None)) -> Array:
        """Return the weight of these items' cells in the loss."""
        weights: Array = self.counts[rows].clip(min=1) ** (-2.0 * damping)
        return weights

    def lifts(self, rows: Array | slice = slice(None)) -> Array:
        """Return count^popularity for these items, by which their factors were multiplied."""
        return self.weights(-self.popularity / 2, rows)

    def vectors(self, rows: Array | slice) -> Array:
        """Return these items' factors as they were trained, without their `lifts`."""
        factors = self.factors[rows].astype(float)
        return factors / self.lifts(rows)[:, None] if self.popularity else factors

    @cached_property
    def gram(self) -> Array:
        """Σ yyᵀ over all items' trained factors y."""
        factors = self.vectors(self.counts > 0 if self.has_new else slice(None))
        return np.asarray(factors.T @ factors)

    def squares(self, damping: float) -> Array:
        """Return Σ weight·y² over all items' trained factors y, by coordinate."""
        if damping not in self._squares:
            weights = self.weights(damping + self.popularity)
            self._squares[damping] = np.einsum("i,ij,ij->j", weights, self.factors, self.factors)
        return self._squares[damping]


@dataclass(frozen=True)
class UserEquations:
    """One user's normal equations: normal·x = Σ target·y, over the item vectors y of a history."""

    normal: Array  # a matrix, or only the diagonal of a diagonal one
    targets: Array  # one for each entry
    offset: float = 0.0  # added to each of the user's scores
    nonnegative: bool = False  # whether x's factors must stay at 0 or above


@dataclass(frozen=True)
class Objective(ABC):
    """A loss to minimise. Its fields are the job options that it heeds, under their own names."""

    rank: int
    regularization: float | None
    binary: bool
    transform: str
    recency: float

    name: ClassVar[str]
    default_regularization: ClassVar[float]
    searched: ClassVar[tuple[str, ...]]  # the fields that its search chooses, beside the rank
    # Whether training needs only products with the ratings, so that it can be coded. Serving then
    # also assumes that a user's vector is linear in their values: see `fold_in.unit_parts`.
    is_linear: ClassVar[bool]
    # Whether a score estimates a rating. If so, an absent cell is unknown, and not a zero,
    # and the model may have biases.
    predicts_ratings: ClassVar[bool]
    # Whether its half-steps have `white` and `back` (see `Method`), which the planner prices.
    is_whitened: ClassVar[bool] = False
    # The first format of model files whose readers know this family.
    first_format: ClassVar[int] = 1

    @property
    def penalty(self) -> float:
        """λ: the job's regularization, or this objective's default."""
        return self.default_regularization if self.regularization is None else self.regularization

    @property
    def goal(self) -> str:
        """Whether the model is judged by "ranking" or by "rating"."""
        return "rating" if self.predicts_ratings else "ranking"

    @property
    def value_map(self) -> ValueMap:
        return ValueMap.of(vars(self))

    @property
    def gradient_steps(self) -> int | None:
        """The conjugate-gradient steps for each row, if that is how rows are solved."""
        return None

    def objection(self) -> str | None:
        """Return an error message if these options contradict each other, and else None."""
        if self.binary and self.transform != "none":
            return "binary makes every value 1, which leaves transform nothing to do; drop one"
        return None

    def notes(self) -> list[str]:
        """Return what a user should be told about these options."""
        return []

    def item_vectors(self, items: TrainedItems, rows: Array) -> Array:
        """Return the vectors y that a user's vector is multiplied with to score these items."""
        return items.vectors(rows)

    @abstractmethod
    def user_equations(
        self, items: TrainedItems, rows: Array, values: Array, weights: Array
    ) -> UserEquations:
        """Return the equations of a user with these mapped values for the items in these rows.

        `weights` are from `recency`: 1 for the newest entry, and less for older ones.
        """
