"""The signal of the user's activity. It offers nothing, but tells the ranker whom to trust."""

from collections.abc import Callable, Sequence

import numpy as np

from coded_als.base.arrays import Array
from coded_als.recommenders.learnt.signals.base import Candidates, Signal


class Activity(Signal):
    name = "activity"

    def features(self, candidates: Candidates) -> Sequence[Array]:
        own = self.histories
        popularity = self.model.item_trends[:, 0][own.items]
        found = [own.sizes, own.sums(popularity**0.25) / own.sizes]
        if own.traits.has_order:
            found += [own.ages[own.starts[:-1]], own.sums((own.ages == 0).astype(int))]
        if own.traits.has_clock:
            found += [own.now - own.last_times, own.now - own.times[own.starts[:-1]]]
        return [np.array(found, np.float32)[..., None]]

    def words(self, item: int, title: Callable[[int], str]) -> str:
        own = self.histories
        baskets = f" in {own.ages[0] + 1:,} baskets" * own.traits.has_baskets
        return f"the history has {own.sizes[0]:,} events{baskets}"
