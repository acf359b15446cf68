"""The signal of what follows what."""

from dataclasses import dataclass

import numpy as np

from coded_als.data.sparse import occurrences
from coded_als.kernels.neighbours import Cooccurrence
from coded_als.recommenders.learnt.histories import BEFORE_LAST, LAST, RECENT
from coded_als.recommenders.learnt.signals.base import Material
from coded_als.recommenders.learnt.signals.neighbours import NEIGHBOURS, Neighbours
from coded_als.recommenders.learnt.traits import Traits
from coded_als.recommenders.recommender import PerItem

_MOST_ITEMS = 50  # of a basket, whose cost is the square of this
# Pairs are counted about this many events apart, and at least to the next basket. The three
# constants are those of the option `transitions`.
_WINDOW, _HALF_LIFE, _BACKWARDS = 8, 2, 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class FollowsArrays:
    follows_items: PerItem | None = None
    follows_weights: PerItem | None = None


class Follows(Neighbours):
    name = "follows"
    ways, offered, power = (RECENT, LAST, BEFORE_LAST), 40, 0.7
    phrase = "often follows"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.has_order

    @staticmethod
    def groups(material: Material) -> Cooccurrence:
        starts, items, is_first = material.timelines.baskets(_MOST_ITEMS)
        gaps = np.arange(max(1, round(_WINDOW * len(is_first) / max(1, len(items)))))
        closeness = 0.5 ** (gaps / _HALF_LIFE)
        lag_weights = np.concatenate([_BACKWARDS * closeness[::-1], [0], closeness])
        scales = np.maximum(occurrences(items, len(material.item_counts)), 1) ** -0.3
        starts = starts[:0] if len(is_first) == len(items) else starts
        return Cooccurrence(starts, items, is_first, lag_weights, scales, NEIGHBOURS)
