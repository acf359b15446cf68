"""Searches the options of `full`.

A truncated SVD contains that of every lower rank. So most trials train nothing: they score a
truncation, which is the first columns of a larger decomposition of the rank `within`.
`spectral_power`, `popularity` and `recency` apply after the decomposition, and so are almost free
to try. Only `binary`, `transform`, the dampings and `transitions` need a new decomposition.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from coded_als.factorizations.full.sizes import block_width, sketch_vectors
from coded_als.factorizations.full.trainer import Decomposition, decompose, sketch
from coded_als.solvers.context import State
from coded_als.solvers.prepared import Prepared
from coded_als.solvers.searching import (
    HALF_LIVES,
    SAFE_HALF_LIFE,
    BaseSearch,
    Options,
    Result,
    doubling_ranks,
    safe_rank,
    value_choices,
    with_values,
)

_DAMPINGS = {
    "item_damping": [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65],
    "user_damping": [0, 0.2, 0.4, 0.6, 0.8],
}
_POWERS = [0, 0.5, 1, 2]
_POPULARITIES = [-0.5, -0.4, -0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.4]
_TRANSITIONS = [0, 0.5, 2, 8]
_ENTRIES_FOR_A_ROW = 180  # in a decomposition, a row of the shorter side costs this many entries
_FREE_OPTIONS = {"spectral_power": 0, "popularity": 0, "recency": 0}  # as decompositions have them
_FIRST_RANK = 256  # the rank of the decompositions that choose the values and the dampings
# Larger ones carry on with the same basis, for as long as the best trial has their highest rank.
_LATER_RANKS: tuple[int, ...] = 512, 1024, 1536
_COSTLY_RANK = 1024  # from here on, four more popularities add under a sixth to a scoring


@dataclass
class _Latest:
    """The last decomposition, and its truncations' scores by the free options and the rank."""

    options: Options
    found: Decomposition
    basis: State | None
    scores: dict[tuple[float, ...], Any] = field(default_factory=dict)


class Search(BaseSearch):
    """Climbs the rank and the spectral power, then the values and dampings, then higher ranks."""

    _latest: _Latest | None = None
    _within = _FIRST_RANK  # the rank of the decomposition that the search has grown to

    @staticmethod
    def safe_options(data: Prepared, stated: Options) -> Options:
        """Return the middle of the dampings that won on MovieLens, Gowalla and Last.fm."""
        dampings = {"user_damping": 0.4, "item_damping": 0.3}
        return {"rank": safe_rank(data), **value_choices(data, stated)[0], **dampings}

    def first_trial(self, safe: Options) -> Result | None:
        ranks = doubling_ranks(self.runner.data, _FIRST_RANK)
        return self._truncate(safe, _FIRST_RANK, ranks) or self._truncate(safe, safe["rank"], [])

    def improve(self, start: Result) -> None:
        ladder = doubling_ranks(self.runner.data, _FIRST_RANK)
        best = self._best_truncation(start, ladder, _FIRST_RANK)

        def at_rank_or_double(options: Options) -> Result | None:
            """Try the best rank so far and its double, since more damping favours a higher rank."""
            ranks = [rank for rank in ladder if rank / _rank(best) in (1, 2)] or [_rank(best)]
            results = [self._truncate(options | {"rank": rank}, ranks[-1], ranks) for rank in ranks]
            return max(filter(None, results), key=lambda result: result.score, default=None)

        for choice in value_choices(self.runner.data, self.runner.stated)[1:]:
            result = at_rank_or_double(with_values(best.options, choice))
            best = result if result and result.score > best.score else best
        for name, dampings in _DAMPINGS.items():
            best = self.runner.climb(best, name, dampings, at_rank_or_double)
        best = self._climb_free(self._grow(best, _LATER_RANKS), popularity=_POPULARITIES)
        # A higher power favours popular items, so it may gain by moving against the popularity.
        popularity, power = (best.options.get(n, 0) for n in ("popularity", "spectral_power"))
        self._climb_free(best, spectral_power=[p for p in _POWERS if (p - power) * popularity < 0])

    def first_in_order(self, start: Result) -> tuple[Result, Result]:
        ranks = doubling_ranks(self.runner.data, _FIRST_RANK)
        truncate = partial(self._truncate, within=_FIRST_RANK, ranks=ranks)
        following = {"transitions": 2, "item_damping": 0.2, "rank": ranks[-1]}
        start = truncate(start.options | following) or start  # which may not fit in memory
        start = self.runner.climb(start, "rank", ranks, truncate)
        return truncate(start.options | {"recency": SAFE_HALF_LIFE}) or start, start

    def improve_in_order(self, start: Result) -> None:
        """Search the options for ordered data, within about twice the work of `improve`.

        Three steps need new decompositions. The damping matters most, then a higher rank, and then
        the weight of transitions. If not all are affordable, the least important are skipped.
        """
        ranks = doubling_ranks(self.runner.data, _FIRST_RANK)
        steps = self._affordable_steps(start.options)
        truncate = partial(self._truncate, within=_FIRST_RANK, ranks=ranks)
        best = self._climb_free(
            self.runner.climb(start, "rank", ranks, truncate), recency=HALF_LIVES
        )
        if steps >= 3:
            best = self.runner.climb(best, "transitions", _TRANSITIONS, truncate)
        if steps >= 1:
            best = self.runner.climb(best, "item_damping", [0.05, 0.2, 0.35, 0.5], truncate)
        if steps >= 2:
            later = [rank for rank in _LATER_RANKS[:2] if rank <= self.runner.data.side]
            best = self._grow(best, later)
        self._climb_free(best, popularity=_POPULARITIES[1::2])

    def _affordable_steps(self, options: Options) -> float:
        """Return how many steps of `improve_in_order` fit in the work of 16 plain decompositions.

        That is twice what `improve` takes. A step takes two decompositions with transitions.
        """

        def cost(data: Prepared) -> float:
            return len(data.values) + _ENTRIES_FOR_A_ROW * data.side

        # This trains nothing. It only measures the matrix that a trainer would be given.
        with_transitions = self.runner.train(options, lambda context: cost(context.data))
        return 8 * cost(self.runner.data) / (with_transitions or math.inf)

    @staticmethod
    def final_options(options: Options) -> Options:
        """Lift the trials' limit on iterations, except at high ranks, where converging is slow."""
        rank = options["rank"]
        kept = {name: value for name, value in options.items() if name != "max_iterations"}
        return kept | ({"max_iterations": _iterations(rank)} if rank > _FIRST_RANK else {})

    def _climb_free(self, best: Result, **ladders: Sequence[float]) -> Result:
        """Move options that need no new decomposition."""
        truncate = partial(self._truncate, within=max(self._within, _rank(best)), ranks=[])
        for name, ladder in ladders.items():
            best = self.runner.climb(best, name, ladder, truncate)
        return best

    def _grow(self, best: Result, later: Sequence[int]) -> Result:
        """Try the ranks between the powers of two, and higher ones while the score rises."""
        side = self.runner.data.side
        stages = (2 * _rank(best),) if _rank(best) < _FIRST_RANK else later
        for within in stages:
            powers = doubling_ranks(self.runner.data, within)
            ranks = sorted({*powers, *(3 * power // 2 for power in powers[1:])})
            ranks = [rank for rank in ranks if rank <= min(within, side)]
            start = self._truncate(best.options, within, ranks)
            if not start:  # it does not fit in memory
                break
            self._within = within
            best = self.runner.climb(
                start, "rank", ranks, partial(self._truncate, within=within, ranks=ranks)
            )
            # Each spectral power needs a new scoring, so they are tried only at the last stage.
            if _rank(best) < within or within == stages[-1]:
                best = self._best_truncation(best, ranks, within)
            if _rank(best) < within:
                break
        return best

    def _best_truncation(self, start: Result, ranks: list[int], within: int) -> Result:
        """Return the best rank and power. A higher power needs a higher rank, so both move."""

        def truncate(options: Options) -> Result | None:
            return self._truncate(options, within, ranks)

        def at_its_best_rank(options: Options) -> Result | None:
            result = truncate(options)
            direction = options["spectral_power"] - best.options.get("spectral_power", 0)
            onward = [rank for rank in ranks if (rank - _rank(best)) * direction > 0]
            result = result and self.runner.climb(result, "rank", onward, truncate)
            # The dampings are then chosen for this power, so chance alone should not move it.
            is_sure = (
                result and result.score - reached[-1].score > result.noise_against(reached[-1]) / 2
            )
            reached.extend([result] if result and is_sure else [])
            return result if is_sure else None

        best = self.runner.climb(start, "rank", ranks, truncate)
        reached = [best]
        # A higher rank favours a higher power, so lower powers are not tried again as ranks grow.
        lowest = best.options.get("spectral_power", 0) if within > _FIRST_RANK else 0
        powers = [power for power in _POWERS if power >= lowest]
        return self.runner.climb(best, "spectral_power", powers, at_its_best_rank)

    def _truncate(self, options: Options, within: int, ranks: list[int]) -> Result | None:
        """Return the result of a truncation of a decomposition that has the rank `within`.

        The nearby `ranks` are scored in the same pass and kept, as they are likely to come next.
        Where a pass is costly, the nearby popularities are scored with them.
        """
        runner = self.runner
        within = runner.stated.get("rank") or min(within, max(runner.data.side, options["rank"]))

        def measure(chosen: Options) -> Any:
            rank, objective = chosen["rank"], runner.objective(chosen)
            latest = self._decomposed(chosen | {"rank": max(within, rank)} | _FREE_OPTIONS)
            popularity, free = objective.popularity, (objective.spectral_power, objective.recency)
            if latest and (*free, popularity, rank) not in latest.scores:
                lowest = rank // 2 if within <= _FIRST_RANK else min(rank, within // 2)
                near = (
                    [] if "rank" in runner.stated else [r for r in ranks if lowest <= r <= 4 * rank]
                )
                near, weights = sorted({rank, *near}), objective.spectral_filter(latest.found.sigma)
                is_costly = near[-1] >= _COSTLY_RANK and "popularity" not in runner.stated
                others = [p for p in _POPULARITIES if is_costly and 0 < abs(p - popularity) < 0.25]
                scores = runner.score(chosen, latest.found.whole(), near, weights, others)
                keys = [(*free, popularity, r) for r in near]
                keys += [(*free, p, near[-1]) for p in others]
                latest.scores |= dict(zip(keys, scores, strict=True))
            return latest and latest.scores[*free, popularity, rank]

        is_lanczos = runner.stated.get("solver", "auto") in ("auto", "krylov")
        limit = {"max_iterations": _iterations(within)} if is_lanczos else {}
        return runner.run(options | limit, measure, within)

    def _decomposed(self, options: Options) -> _Latest | None:
        """Return a decomposition with these options, or None if it does not fit in memory."""
        if self._latest and self._latest.options == options:
            return self._latest
        earlier, self._latest = self._basis_for(options), None  # frees the last factors' memory
        is_lanczos = options.get("solver", "auto") in ("auto", "krylov")
        found: tuple[Decomposition, State | None] | None
        if is_lanczos and not self.runner.stated.keys() & {"max_iterations", "tolerance"}:
            found = self.runner.train(options, partial(sketch, earlier=earlier))
        else:
            found = self.runner.train(options, lambda context: (decompose(context), None))
        self._latest = _Latest(options, *found) if found else None
        return self._latest

    def _basis_for(self, options: Options) -> State | None:
        """Return the last basis, if going on from it gives what starting afresh would."""
        if not self._latest:
            return None
        before, rank = self._latest.options, options["rank"]
        is_same = all(
            before.get(name) == options.get(name)
            for name in {*before, *options} - {"rank", "max_iterations"}
        )
        is_alike = before["rank"] <= rank and block_width(before["rank"]) == block_width(rank)
        fits = sketch_vectors(before["rank"]) <= sketch_vectors(rank)
        return self._latest.basis if is_same and is_alike and fits else None


def _iterations(rank: int) -> int:
    """Return the iterations that multiply about 2.5·rank + 256 vectors: see `sketch_vectors`.

    The largest ranks get two, since a third would triple their time.
    """
    return min(12, math.ceil(2.5 + 256 / rank)) if rank <= 1024 else 2


def _rank(result: Result) -> int:
    return int(result.options["rank"])
