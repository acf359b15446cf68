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
_CHANCE_TIES = 0.001  # if so few events share a user and a time, they are not taken for baskets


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
        if len(items) - len(is_first) <= _CHANCE_TIES * len(items):
            # Each event is then a group by itself, which nearly halves what a worker is sent.
            firsts, is_first = starts[:-1][is_first > 0], np.zeros(len(items), np.uint8)
            starts, is_first[firsts] = starts[:0], 1
        return Cooccurrence(starts, items, is_first, lag_weights, scales, NEIGHBOURS)
