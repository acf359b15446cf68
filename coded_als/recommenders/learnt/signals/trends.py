"""The signal of what sells: in all, and lately."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coded_als.base.arrays import Array
from coded_als.recommenders.learnt.signals.base import Candidates, Material, Signal
from coded_als.recommenders.recommender import PerItem

_HALF_LIVES = 0.01, 0.03, 0.08  # as shares of the time that the log spans


@dataclass(frozen=True, kw_only=True, eq=False)
class TrendsArrays:
    # The columns are the features: the item's share of the users' entries; with times, its share
    # of the events at each half-life, each of those over its share of all events, and how long
    # ago its first and its last event were; with values, their mean.
    item_trends: PerItem


class Trends(Signal):
    name = "trends"

    @staticmethod
    def make(material: Material) -> dict[str, Any]:
        events, counts, clock = material.timelines, material.item_counts, material.traits.clock
        now = clock(np.array(material.traits.now))
        columns, totals = [counts / max(1, counts.sum())], events.by_item(lambda _: None)
        if material.traits.has_clock:
            span, usual = material.traits.span, (totals + 1) / max(1, totals.sum())
            shares = []
            for half_life in _HALF_LIVES:
                rate = 1 / (half_life * span)
                faded = events.by_item(lambda at: np.exp2((clock(events.times[at]) - now) * rate))  # noqa: B023
                shares.append(faded / (faded.sum() or 1))
            columns += [*shares, *(share / usual for share in shares)]
            columns += [np.where(totals, now - clock(t), 0) for t in events.first_and_last_times()]
        if material.traits.has_values:
            sums = events.by_item(lambda at: np.arcsinh(events.values[at]))
            columns.append((sums - totals * sums.sum() / max(1, totals.sum())) / (totals + 5))
        return {"item_trends": np.column_stack(columns).astype(np.float32)}

    def offers(self) -> Sequence[tuple[Array, int]]:
        return [(self.model.popular_now[None], 40 if self.histories.traits.has_clock else 10)]

    def features(self, candidates: Candidates) -> Sequence[Array]:
        found = self.model.item_trends.take(candidates.items, axis=0).transpose(2, 0, 1)
        if not self.histories.traits.has_clock:
            return [found]
        popular = self.model.popular_now
        return [popular.take(candidates.items) / popular.sum(), found]

    def words(self, item: int, title: Callable[[int], str]) -> str:
        popular = self.model.popular_now
        lately = "lately " * (self.model.item_recent_counts is not None)
        return f"{lately}it is number {1 + (popular > popular[item]).sum():,} in popularity"
