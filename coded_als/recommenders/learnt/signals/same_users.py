"""The signal of items that the same users take."""

from dataclasses import dataclass

import numpy as np

from coded_als.data.sparse import occurrences
from coded_als.kernels.neighbours import Cooccurrence
from coded_als.recommenders.learnt.histories import ALL, FADING, LAST
from coded_als.recommenders.learnt.signals.base import Material
from coded_als.recommenders.learnt.signals.neighbours import NEIGHBOURS, Neighbours
from coded_als.recommenders.recommender import PerItem

_MOST_ITEMS = 500  # of a user, whose cost is the square of this


@dataclass(frozen=True, kw_only=True, eq=False)
class SameUsersArrays:
    same_users_items: PerItem | None = None
    same_users_weights: PerItem | None = None


class SameUsers(Neighbours):
    name = "same_users"
    ways, offered, power = (FADING, ALL, LAST), 40, 0.5
    phrase = "is taken by the users who take"

    @staticmethod
    def groups(material: Material) -> Cooccurrence:
        starts, items = material.timelines.newest_items(_MOST_ITEMS)
        scales = np.maximum(occurrences(items, len(material.item_counts)), 1) ** -0.5
        is_first = np.ones(len(starts) - 1, bool)
        return Cooccurrence(starts, items, is_first, np.ones(1), scales, NEIGHBOURS)
