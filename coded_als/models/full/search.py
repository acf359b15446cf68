"""Searches the options of `full`."""

import math

from coded_als.models.full.trainer import Decomposition, decompose
from coded_als.training.context import Trained
from coded_als.training.prepared import Prepared
from coded_als.training.searching import (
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
# The ranks of the first decomposition, and of the large one that follows if that was too small.
_SMALL, _LARGE = 256, 1536


class Search(BaseSearch):
    """Trains only for each choice of values and dampings.

    Every rank and spectral power is cut from one decomposition. The rank grows past the first one
    only if the best cut lies at its edge.
    """

    _latest: tuple[Options, Decomposition] | None = None

    @staticmethod
    def safe_options(data: Prepared, stated: Options) -> Options:
        """Return the middle of the dampings that won on MovieLens, Gowalla and Last.fm."""
        dampings = {"user_damping": 0.4, "item_damping": 0.3}
        return {"rank": safe_rank(data), **value_choices(data, stated)[0], **dampings}

    def first_trial(self, safe: Options) -> Result | None:
        return self._cut(safe, _SMALL) or self._cut(safe, safe["rank"])

    def improve(self, start: Result) -> None:
        best = self._best_cut(start, doubling_ranks(self.lab.data, _SMALL), _SMALL)

        def rescaled(options: Options) -> Result | None:
            """Return the better of this rank and its double, which more damping tends to want."""
            rank = _rank(best)
            ranks = [r for r in doubling_ranks(self.lab.data, _SMALL) if r in (rank, 2 * rank)] or [
                rank
            ]
            results = [self._cut(options | {"rank": r}, ranks[-1]) for r in ranks]
            return max(filter(None, results), key=lambda result: result.score, default=None)

        for choice in value_choices(self.lab.data, self.lab.stated)[1:]:
            result = rescaled(with_values(best.options, choice))
            best = result if result and result.score > best.score else best
        for name, ladder in _DAMPINGS.items():
            best = self.lab.climb(best, name, ladder, rescaled)
        self._grow(best)

    @staticmethod
    def final_options(options: Options) -> Options:
        """Return the options without a trial's short cuts, where converging costs little more."""
        rank = options["rank"]
        kept = {name: value for name, value in options.items() if name != "max_iterations"}
        return kept | ({"max_iterations": _iterations(rank)} if rank > _SMALL else {})

    def _grow(self, best: Result) -> None:
        """Try the ranks between the powers of two, and larger ones if the best was 256."""
        rank, side = _rank(best), self.lab.data.side
        for within in [2 * rank] if rank < _SMALL else [_LARGE, _LARGE // 2, _LARGE // 4]:
            if start := self._cut(best.options, within):  # else it does not fit in memory
                powers = doubling_ranks(self.lab.data, within)
                ranks = sorted({*powers, *(3 * power // 2 for power in powers[1:])})
                self._best_cut(start, [each for each in ranks if each <= min(within, side)], within)
                return

    def _best_cut(self, start: Result, ranks: list[int], within: int) -> Result:
        """Return the best rank and power. A higher power needs a higher rank, so both move."""

        def cut(options: Options) -> Result | None:
            return self._cut(options, within)

        def at_its_best_rank(options: Options) -> Result | None:
            result = cut(options)
            direction = options["spectral_power"] - best.options.get("spectral_power", 0)
            onward = [rank for rank in ranks if (rank - _rank(best)) * direction > 0]
            return result and self.lab.climb(result, "rank", onward, cut)

        best = self.lab.climb(start, "rank", ranks, cut)
        return self.lab.climb(best, "spectral_power", _POWERS, at_its_best_rank)

    def _cut(self, options: Options, within: int) -> Result | None:
        """Return the result of a model that is cut from a decomposition of the rank `within`."""
        within = self.lab.stated.get("rank") or min(
            within, max(self.lab.data.side, options["rank"])
        )
        is_lanczos = self.lab.stated.get("solver", "auto") in ("auto", "krylov")

        def cut(chosen: Options) -> Trained | None:
            whole = chosen | {"rank": max(within, chosen["rank"]), "spectral_power": 0}
            if not self._latest or self._latest[0] != whole:
                self._latest = None  # its memory is needed for the next
                found = self.lab.train(whole, decompose)
                self._latest = (whole, found) if found else None
            return self._latest[1].cut(self.lab.objective(chosen)) if self._latest else None

        limit = {"max_iterations": _iterations(within)} if is_lanczos else {}
        return self.lab.run(options | limit, cut, within)


def _iterations(rank: int) -> int:
    """Return enough iterations for all but a thousandth of the energy: 2.5·rank + 256 vectors.

    The largest ranks get two, since a third would triple their time.
    """
    return min(12, math.ceil(2.5 + 256 / rank)) if rank <= 1024 else 2


def _rank(result: Result) -> int:
    return int(result.options["rank"])
