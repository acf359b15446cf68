"""What the signals share that keep each item's nearest neighbours."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from coded_als.base.arrays import Array
from coded_als.kernels.candidates import add_neighbours, read_neighbours, read_sums
from coded_als.kernels.compiled import call
from coded_als.kernels.neighbours import Cooccurrence
from coded_als.recommenders.learnt.signals.base import Candidates, Material, Signal

NEIGHBOURS = 100  # of each item
# A candidate's own neighbours tell much where there is no order. Elsewhere a few are enough.
_ORDERED_REACH = 25


class Neighbours(Signal):
    """A signal with two `PerItem` arrays: neighbours in `{name}_items`, and `{name}_weights`."""

    ways: ClassVar[tuple[int, ...]]  # of weighing the history; the first offers the candidates
    offered: ClassVar[int]
    power: ClassVar[float]  # an item's neighbours are scaled by its count to minus this
    phrase: ClassVar[str]

    @staticmethod
    @abstractmethod
    def groups(material: Material) -> Cooccurrence: ...

    @classmethod
    def make(cls, material: Material) -> dict[str, Any]:
        groups = cls.groups(material)
        found, counts = material.nearest(groups), np.maximum(groups.work[0], 1)
        weights = found.scores * (counts**-cls.power)[:, None]
        return {
            f"{cls.name}_items": found.items,
            f"{cls.name}_weights": weights.astype(np.float32),
        }

    @cached_property
    def table(self) -> tuple[Array, Array]:
        return getattr(self.model, f"{self.name}_items"), getattr(
            self.model, f"{self.name}_weights"
        )

    @cached_property
    def weights(self) -> Array:
        return self.histories.weighed(*self.ways)

    @cached_property
    def scores(self) -> Array:
        """Ways of weighing × histories × items."""
        own = self.histories
        sums = np.zeros((len(self.weights), len(own), own.width), np.float32)
        call(add_neighbours, own.starts, own.items, self.weights, *self.table, sums)
        return sums

    def offers(self) -> Sequence[tuple[Array, int]]:
        return [(self.scores[0], self.offered)]

    def features(self, candidates: Candidates) -> Sequence[Array]:
        own, items = self.histories, candidates.items
        taken = np.zeros((len(own), own.width), np.float32)
        taken[own.owners, own.items] = self.weights[0]  # an item's latest event is the last to land
        found = np.empty((len(self.scores) + 4, *items.shape), np.float32)
        call(read_sums, items, self.scores, found[:-3])
        reach = _ORDERED_REACH if own.traits.has_order else NEIGHBOURS
        call(read_neighbours, items, *self.table, taken, self.scores[0], reach, found[-3:])
        found[-1] /= found[-4]
        found[-4] *= found[0]  # the first score, as it is
        return [found]

    def words(self, item: int, title: Callable[[int], str]) -> str:
        items, (neighbours, likeness) = self.histories.items, self.table
        parts = self.weights[0] * (likeness[items] * (neighbours[items] == item)).sum(axis=1)
        whom = title(items[parts.argmax()]) if parts.any() else "none of the user's items"
        return f"it {self.phrase} {whom}"
