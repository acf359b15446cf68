"""The signal of the factors: a coded factorization of who took what."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coded_als.base.arrays import Array
from coded_als.kernels.candidates import add_vectors, dot_candidates
from coded_als.kernels.compiled import call
from coded_als.recommenders.factors.fold_in import unit_parts
from coded_als.recommenders.learnt.histories import ALL, FADING, LAST, RECENT
from coded_als.recommenders.learnt.signals.base import Candidates, Material, Signal
from coded_als.recommenders.recommender import PerItem, PerUser, Shared

LIKENESS_RANK = 32  # only `similar_users` needs stored vectors, and the first factors will do
_PARTS = 0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1  # the ranker also sees the scores at smaller ranks


@dataclass(frozen=True, kw_only=True, eq=False)
class FactorArrays:
    item_factors: PerItem
    item_inputs: PerItem  # what an event of each item adds to its user's factors
    user_factors: PerUser
    attribute_columns: Shared | None = None
    attribute_weights: Shared | None = None


class Factors(Signal):
    name = "factors"

    @staticmethod
    def make(material: Material) -> dict[str, Any]:
        pair = material.factors()
        return {
            "item_factors": np.ascontiguousarray(pair.item_factors, np.float32),
            "item_inputs": np.ascontiguousarray(unit_parts(pair), np.float32),
            "user_factors": pair.user_factors[:, :LIKENESS_RANK].astype(np.float32),
            "attribute_columns": pair.attribute_columns,
            "attribute_weights": pair.attribute_weights,
        }

    @cached_property
    def vectors(self) -> Array:
        """Histories × ways of weighing × factors. The first way offers the candidates."""
        own, inputs = self.histories, self.model.item_inputs
        weights = own.weighed(RECENT, ALL, FADING, LAST)
        sums = np.zeros((len(own), len(weights), inputs.shape[1]), np.float32)
        call(add_vectors, own.starts, own.items, weights, inputs, sums)
        return sums

    @cached_property
    def scores(self) -> Array:
        return np.asarray(self.vectors[:, 0] @ self.model.item_factors.T)

    @cached_property
    def highest(self) -> Array:
        return np.asarray(np.maximum(self.scores.max(axis=1, keepdims=True), 1e-12))

    def offers(self) -> Sequence[tuple[Array, int]]:
        offers = [(self.scores, 70 if self.histories.traits.has_order else 120)]
        if self.histories.traits.has_attributes:  # cold-start items have places of their own
            offers.append((self.scores * (self.model.item_counts == 0), 15))
        return offers

    def features(self, candidates: Candidates) -> Sequence[Array]:
        vectors, factors, parts = self.vectors, self.model.item_factors, len(_PARTS) - 1
        bounds = np.ceil(np.multiply(_PARTS, factors.shape[1])).astype(np.int64)
        found = np.empty((parts + vectors.shape[1] - 1, *candidates.items.shape), np.float32)
        call(dot_candidates, candidates.items, factors, vectors, bounds, found)
        lengths = np.maximum(np.sqrt(np.vecdot(vectors, vectors)), 1e-12).T[..., None]
        norms = self.model.item_norms[candidates.items]
        turned = found[parts - 1 :] / lengths
        cosines = turned[0] / np.maximum(norms, 1e-12)
        return [found[parts - 1 :: -1] / self.highest, turned, cosines, norms]

    def words(self, item: int, title: Callable[[int], str]) -> str:
        own, model = self.histories, self.model
        parts = own.weighed(RECENT)[0] * (model.item_inputs[own.items] @ model.item_factors[item])
        by = "by its attributes, " * (not model.item_counts[item])
        parts[own.items == item] = 0
        if parts.max() <= 0:
            return f"{by}it does not suit the user's taste"
        return f"{by}it suits a taste for {title(own.items[parts.argmax()])}"
