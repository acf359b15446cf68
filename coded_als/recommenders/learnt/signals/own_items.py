"""The signal of the user's own items: how often, how lately and how regularly each was taken."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coded_als.base.arrays import Array
from coded_als.kernels.candidates import describe_own
from coded_als.kernels.compiled import call
from coded_als.recommenders.learnt.signals.base import Candidates, Material, Signal
from coded_als.recommenders.learnt.traits import Traits
from coded_als.recommenders.recommender import PerItem

_HALF_LIVES = np.array([[np.inf], [30], [8], [2]], np.float32)  # in baskets
_SPAN_SHARES = np.array([[0.04], [0.2]], np.float32)  # half-lives as shares of the log's span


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
        own, items = self.histories, candidates.items
        ages = own.ages.astype(np.float32)
        fading, marks = [ages / _HALF_LIVES], [ages + 1, own.values]
        if own.traits.has_clock:
            marks.append(ago := (own.now[own.owners] - own.times).astype(np.float32))
            fading.append(ago / (own.traits.span * _SPAN_SHARES))
        weights = np.exp2(-np.minimum(np.concatenate(fading), 60))
        found = np.zeros((len(weights) + 2 * len(marks), *items.shape), np.float32)
        call(
            describe_own,
            own.starts,
            own.items,
            candidates.places,
            weights,
            np.array(marks, np.float32),
            found,
        )
        counts, since_first = found[0], found[len(weights)]
        assert self.model.item_repeats is not None
        more = [
            counts / (ages[own.starts[:-1], None] + 1),
            counts / np.maximum(since_first, 1),
            counts > 0,
            self.model.item_repeats.take(items, axis=0).transpose(2, 0, 1),
            (own.sums(own.is_latest) / own.sizes)[:, None],
        ]
        if own.traits.has_clock:
            oldest, newest = found[-2:]
            gap = (oldest - newest) / np.maximum(counts - 1, 1)
            more += [gap, newest / np.where(gap > 0, gap, np.inf)]
        return [found, *more]

    def words(self, item: int, title: Callable[[int], str]) -> str:
        ages = self.histories.ages[self.histories.items == item]
        if not len(ages):
            return "the user has not taken it before"
        often = "once" if len(ages) == 1 else f"{len(ages)} times"
        if not self.histories.traits.has_order:
            return f"the user took it {often}"
        when = {0: "in their latest basket", 1: "one basket ago"}.get(ages[-1])
        return f"the user took it {often}, most recently {when or f'{ages[-1]} baskets ago'}"
