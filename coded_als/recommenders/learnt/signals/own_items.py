"""The signal of the user's own items: how often, how lately and how regularly each was taken."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coded_als.base.arrays import Array
from coded_als.recommenders.learnt.signals.base import Candidates, Material, Signal
from coded_als.recommenders.learnt.traits import Traits
from coded_als.recommenders.recommender import PerItem

_HALF_LIVES = np.array([[np.inf], [30], [8], [2]], np.float32)  # in baskets
_SPAN_SHARES = np.array([[0.04], [0.2]])  # half-lives in time, as shares of what the log spans


@dataclass(frozen=True, kw_only=True, eq=False)
class OwnItemsArrays:
    # Two columns: the share of an item's users who took it again, and their repeats for each user.
    item_repeats: PerItem | None = None


class OwnItems(Signal):
    name = "own_items"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.repeats

    @staticmethod
    def make(material: Material) -> dict[str, Any]:
        again, repeats = material.timelines.repeats()
        users = material.item_counts + 3  # so that one user's habit is not taken for the item's
        return {
            "item_repeats": np.column_stack([again / users, repeats / users]).astype(np.float32)
        }

    def offers(self) -> Sequence[tuple[Array, int]]:
        own = self.histories
        scores = np.zeros(len(own) * own.width, np.float32)
        np.add.at(scores, own.owners * own.width + own.items, 1 / (1 + own.ages / np.float32(30)))
        return [(scores.reshape(len(own), -1), 100)]

    def features(self, candidates: Candidates) -> Sequence[Array]:
        own, shape = self.histories, candidates.items.shape
        places = candidates.places[own.owners, own.items]
        events = np.flatnonzero(places >= 0)
        owners, ages = own.owners[events], own.ages[events].astype(np.float32)
        cells = owners * shape[1] + places[events]

        def last(values: Array) -> Array:
            """Return the value of each candidate's last event in this order, or 0."""
            found = np.zeros(shape[0] * shape[1], np.float32)
            found[cells] = values
            return found.reshape(shape)

        def first(values: Array) -> Array:
            found = np.zeros(shape[0] * shape[1], np.float32)
            found[cells[::-1]] = values[::-1]
            return found.reshape(shape)

        weights, size = np.exp2(-ages / _HALF_LIVES), shape[0] * shape[1]
        counts = [np.bincount(cells, each, size).reshape(shape) for each in weights]
        baskets = own.ages[own.starts[:-1], None] + 1
        since_first, since_last = first(ages + 1), last(ages + 1)
        assert self.model.item_repeats is not None
        rates = self.model.item_repeats[candidates.items]
        found = [*counts, counts[0] / baskets, counts[0] / np.maximum(since_first, 1), since_last]
        found += [counts[0] > 0, rates[..., 0], rates[..., 1]]
        found.append((own.sums(own.is_latest) / own.sizes)[:, None])
        if own.traits.has_clock:
            ago = own.now[owners] - own.times[events]
            oldest, newest = first(ago), last(ago)
            gap = (oldest - newest) / np.maximum(counts[0] - 1, 1)
            found += [oldest, newest, gap, newest / np.where(gap > 0, gap, np.inf)]
            faded = np.exp2(-ago / (own.traits.span * _SPAN_SHARES))
            found += [np.bincount(cells, each, size).reshape(shape) for each in faded]
        if own.traits.has_values:
            found.append(last(own.values[events]))
        return found

    def words(self, item: int, title: Callable[[int], str]) -> str:
        ages = self.histories.ages[self.histories.items == item]
        if not len(ages):
            return "the user has not taken it before"
        often = "once" if len(ages) == 1 else f"{len(ages)} times"
        if not self.histories.traits.has_order:
            return f"the user took it {often}"
        when = f"{ages[-1]} before their latest" if ages[-1] else "that was their latest"
        return f"the user took it {often}, last in the basket {when}"
