"""Races to a stated quality, with the same treatment for every contender.

1. Each gets the same number of trials to tune its own settings, by the same search.
2. The quality to reach is just short of the weaker one's best, over ranks and iterations.
3. Each runs at the rank, and with the fewest iterations, that get it there soonest.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

from benchmarks.courses import Course
from benchmarks.harness import Figure, in_turn, ratio
from coded_als.base.arrays import Array

_TRIALS = 12
_ITERATIONS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32, 40
_SHORT_OF_BEST = {"ndcg": 0.02, "rmse": 0.005}

Fitted = tuple[float, Array, Array]  # seconds, and the users' and items' vectors with any biases


@dataclass(frozen=True)
class Contender:
    """`fit(rank, iterations, **settings)`, and each setting's values. Tuning starts mid-way."""

    name: str
    fit: Callable[..., Fitted]
    ladders: Mapping[str, Sequence[Any]]
    enough: int = 8  # iterations, after which it gains little


class Entry:
    """A contender on a course. A higher score is better, so that of RMSE is its negative."""

    def __init__(self, contender: Contender, course: Course, metric: str) -> None:
        self.contender, self.course, self.metric = contender, course, metric
        self._trial = cache(self._run)

    @cached_property
    def steps(self) -> tuple[int, ...]:
        """Where the best settings are on their ladders, by trying the best one's neighbours."""
        ladders, ranks = list(self.contender.ladders.values()), self.course.ranks
        places = list(itertools.product(*(range(len(ladder)) for ladder in ladders)))
        best, scores = tuple(len(ladder) // 2 for ladder in ladders), {}
        middle_rank = ranks[(len(ranks) - 1) // 2]
        for _ in range(min(_TRIALS, len(places))):
            place = min((p for p in places if p not in scores), key=partial(math.dist, best))
            scores[place] = self._trial(middle_rank, self.contender.enough, place)[1]
            best = max(scores, key=scores.__getitem__)
        return best

    @cached_property
    def best(self) -> float:
        return max(self._peak(rank) for rank in self.course.ranks)

    def quickest_to(self, target: float) -> tuple[int, int]:
        """Return the rank and the iterations that reach this score soonest."""
        found = math.inf, 0, 0
        for rank in (rank for rank in self.course.ranks if self._peak(rank) >= target):
            for iterations in _ITERATIONS:
                seconds, score = self._trial(rank, iterations, self.steps)
                if score >= target:  # timed again, so that one slow run does not decide
                    again = (self.seconds(rank, iterations) for _ in range(2))
                    found = min(found, (min(seconds, *again), rank, iterations))
                if score >= target or seconds > 2 * found[0]:
                    break
        return found[1:]

    def seconds(self, rank: int, iterations: int) -> float:
        return self.contender.fit(rank, iterations, **self._settings(self.steps))[0]

    def describe(self, rank: int, iterations: int) -> str:
        settings = ", ".join(
            f"{name} {value}" for name, value in self._settings(self.steps).items()
        )
        return f"rank {rank} × {iterations} iterations, {settings}, at best {abs(self.best):.4f}"

    def _peak(self, rank: int) -> float:
        """Return the best score at this rank. Stopping early can be better than converging."""
        enough = self.contender.enough
        return max(self._trial(rank, enough // part, self.steps)[1] for part in (1, 2, 4))

    def _settings(self, steps: tuple[int, ...]) -> dict[str, Any]:
        return {
            name: ladder[n]
            for (name, ladder), n in zip(self.contender.ladders.items(), steps, strict=True)
        }

    def _run(self, rank: int, iterations: int, steps: tuple[int, ...]) -> tuple[float, float]:
        seconds, *factors = self.contender.fit(rank, iterations, **self._settings(steps))
        score = self.course.ndcg(*factors) if self.metric == "ndcg" else -self.course.rmse(*factors)
        return seconds, -math.inf if math.isnan(score) else score


def race(ours: Entry, theirs: Entry, repeats: int, at_most: float | None) -> Figure:
    """Return our time over theirs, to a quality that both can reach."""
    weaker = min(ours.best, theirs.best)
    target = weaker - _SHORT_OF_BEST[ours.metric] * abs(weaker)
    runs = [(entry, entry.quickest_to(target)) for entry in (ours, theirs)]
    times = in_turn(repeats, *(partial(entry.seconds, *run) for entry, run in runs))
    what = (
        f"{ours.course.name}, to {ours.metric} {abs(target):.4f}: {ours.contender.name} / "
        f"{theirs.contender.name}"
    )
    detail = "; against ".join(entry.describe(*run) for entry, run in runs)
    figure = ratio(what, *times, at_most=at_most, detail=detail)
    print(*figure.row(), sep=" | ", flush=True)  # a whole suite of races takes long
    return figure
