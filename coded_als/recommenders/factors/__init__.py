"""The pair of factors: the kind of model that `fit` and `tune` train."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from coded_als.base.arrays import Array, panels
from coded_als.base.errors import CodedALSError
from coded_als.base.texts import is_variable
from coded_als.catalog.attributes import Attributes
from coded_als.factorizations import objective_of
from coded_als.kernels.top import Rounding
from coded_als.recommenders.factors.fold_in import fit_user
from coded_als.recommenders.recommender import (
    Contributions,
    History,
    PerItem,
    PerUser,
    Recommender,
    Scores,
    Shared,
    UserRows,
)
from coded_als.schema.options import FIRST_RELEASE_RANK
from coded_als.solvers.objective import Objective, TrainedItems

_BATCH_PAIRS = 1 << 16  # bounds how many rows of factors are copied at once


@dataclass(frozen=True, kw_only=True, eq=False)
class FactorPair(Recommender):
    """Scores an item by the product of its factors and the user's, plus both of their biases."""

    kind = "factors"

    user_factors: PerUser
    item_factors: PerItem
    user_biases: PerUser  # these include the mean rating
    item_biases: PerItem
    # What an entry of each item adds to its user's factors. A linear model stores this if it has
    # transitions or attributes, since it then no longer follows from the item factors.
    item_inputs: PerItem | None = None
    # The fields of `attributes`.
    attribute_columns: Shared | None = None
    attribute_weights: Shared | None = None

    def score(self, users: Array, barred: Array, include_seen: bool = True) -> Scores:
        return self._scores(self.user_factors.take(users, axis=0), self.user_biases[users])

    def fold_in(self, history: History) -> UserRows | None:
        fit = fit_user(self, *history)
        # A vector of zeros scores all items alike, unless the model has biases to rank by.
        if not (fit.parts.any() or self.predicts_ratings):
            return None
        factors = fit.factors.astype(self.item_factors.dtype)
        return {"user_factors": factors, "user_biases": fit.bias}

    def score_pairs(self, users: Array, items: Array) -> Array:
        scores: Array = self.user_biases[users].astype(float) + self.item_biases[items]
        for pairs in panels(len(users), 1, _BATCH_PAIRS):
            left, right = self.user_factors[users[pairs]], self.item_factors[items[pairs]]
            scores[pairs] += np.vecdot(left, right)
        return scores

    def score_next(self, item: int) -> Scores:
        if self.item_inputs is None or not self.training.options.transitions:
            raise CodedALSError(
                "this model does not know what follows what; train it with transitions above 0"
            )
        # These are the factors of a user whose only entry is this item.
        return self._scores(self.item_inputs[item : item + 1], np.zeros(1))

    def explain(self, history: History, item: int) -> Contributions:
        fit, row, bias = fit_user(self, *history), np.array([item]), float(self.item_biases[item])
        [vector] = self.objective.item_vectors(self.trained_items, row)
        return Contributions(
            score=float(fit.factors @ self.item_factors[item]) + fit.bias + bias,
            baseline=fit.offset + bias,
            parts=fit.parts @ vector * self.trained_items.lifts(row),
        )

    @property
    def description(self) -> str:
        return f"{self.objective.name}, rank {self.objective.rank}"

    @property
    def predicts_ratings(self) -> bool:
        return self.objective.predicts_ratings

    @property
    def score_type(self) -> np.dtype[Any]:
        return np.result_type(self.item_factors, self.user_biases)

    @property
    def user_vectors(self) -> Array:
        return self.user_factors

    @property
    def item_vectors(self) -> Array:
        return self.item_factors

    @cached_property
    def is_known_item(self) -> Array:
        is_rated: Array = self.item_counts > 0
        return is_rated | self.item_factors.any(axis=1) if self.attributes else is_rated

    @property
    def file_format(self) -> int:
        options = self.training.options
        if options.recency or options.transitions or options.popularity or options.attributes:
            return 4
        is_new = (
            options.spectral_power or options.entry_regularization or options.transform != "none"
        )
        is_new = is_new or options.rank > FIRST_RELEASE_RANK
        has_long_ids = is_variable(self.user_ids) or is_variable(self.item_ids)
        return max(3 if has_long_ids else 2 if is_new else 1, self.objective.first_format)

    def prepare_to_score(self) -> None:
        _ = self.objective, self.trained_items, self._rounding_errors

    def is_consistent(self) -> bool:
        factors = self.user_factors, self.item_factors, self.item_inputs
        width = (self.training.options.rank,)
        return super().is_consistent() and all(f is None or f.shape[1:] == width for f in factors)

    @cached_property
    def objective(self) -> Objective:
        return objective_of(self.training.options)

    @cached_property
    def trained_items(self) -> TrainedItems:
        arrays = self.item_factors, self.item_biases, self.item_counts
        popularity = self.training.options.popularity
        return TrainedItems(*arrays, self.training.mean, popularity, bool(self.attributes))

    # Cold-start items get their parameters from their attributes.

    @cached_property
    def attributes(self) -> Attributes | None:
        if self.attribute_columns is None or self.attribute_weights is None:
            return None
        return Attributes(self.attribute_columns, self.attribute_weights)

    @property
    def attribute_names(self) -> list[str]:
        return self.attributes.names if self.attributes else []

    def with_attributes_of(self, items: Array) -> Self:
        items = items[self.item_counts[items] == 0]
        if not (len(items) and self.attributes and self.catalog):
            return self
        parameters = self.item_parameters()
        parameters[items] = self.attributes.predict(self.catalog, items)
        return self.with_item_parameters(parameters)

    def item_parameters(self) -> Array:
        """Return a row for each item: its factors, then any `item_inputs`, then its bias."""
        inputs = [] if self.item_inputs is None else [self.item_inputs]
        return np.column_stack([self.item_factors, *inputs, self.item_biases])

    def with_item_parameters(self, parameters: Array) -> Self:
        rank, dtype = self.item_factors.shape[1], self.item_factors.dtype
        factors, inputs, biases = (
            np.ascontiguousarray(part, dtype)
            for part in (parameters[:, :rank], parameters[:, rank:-1], parameters[:, -1])
        )
        return self.with_item_arrays(
            item_factors=factors, item_inputs=inputs if inputs.size else None, item_biases=biases
        )

    def _scores(self, factors: Array, biases: Array) -> Scores:
        """Return the scores of users with these factors and biases."""
        scores = factors @ self.item_factors.T
        if self.objective.predicts_ratings:
            scores += self.item_biases

        def exact(row: int, items: Array) -> Array:
            products = self.item_factors[items] * factors[row].astype(float)
            return np.asarray(products.sum(axis=1) + self.item_biases[items])

        of_product, of_bias = self._rounding_errors
        slack = np.sqrt(np.vecdot(factors, factors)) * of_product
        return Scores(scores, biases, Rounding(slack + of_bias if of_bias else slack, exact))

    @cached_property
    def _rounding_errors(self) -> tuple[float, float]:
        """Bounds on a score's rounding error: of the product, for a user of norm 1; of the bias."""
        factors = self.item_factors
        # The errors of a sum's terms have random signs, so they grow with the root of their number.
        share = float(np.finfo(factors.dtype).eps) * (4 + math.sqrt(factors.shape[1]))
        longest = float(np.sqrt(np.vecdot(factors, factors).max(initial=0)))
        return share * longest, share * float(np.abs(self.item_biases).max(initial=0))
