"""The signal of items that are bought together."""

from dataclasses import dataclass

import numpy as np

from coded_als.data.sparse import occurrences
from coded_als.kernels.neighbours import Cooccurrence
from coded_als.recommenders.learnt.histories import LAST, RECENT
from coded_als.recommenders.learnt.signals.base import Material
from coded_als.recommenders.learnt.signals.neighbours import NEIGHBOURS, Neighbours
from coded_als.recommenders.learnt.traits import Traits
from coded_als.recommenders.recommender import PerItem

_MOST_ITEMS = 100  # of a basket, whose cost is the square of this


@dataclass(frozen=True, kw_only=True, eq=False)
class SameBasketArrays:
    same_basket_items: PerItem | None = None
    same_basket_weights: PerItem | None = None


class SameBasket(Neighbours):
    name = "same_basket"
    ways, offered, power = (LAST, RECENT), 30, 0.7
    phrase = "is bought together with"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.has_baskets

    @staticmethod
    def groups(material: Material) -> Cooccurrence:
        starts, items, is_first = material.timelines.baskets(_MOST_ITEMS)
        scales = np.maximum(occurrences(items, len(material.item_counts)), 1) ** -0.5
        return Cooccurrence(starts, items, is_first, np.ones(1), scales, NEIGHBOURS)
