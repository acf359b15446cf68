"""Searches the options of `explicit`."""

from coded_als.factorizations.explicit.trainer import one_star
from coded_als.solvers.objective import ValueMap
from coded_als.solvers.prepared import Prepared
from coded_als.solvers.searching import (
    BaseSearch,
    Options,
    Result,
    doubling_ranks,
    safe_rank,
    two_digits,
)

_PENALTIES = [0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.1, 0.12, 0.15, 0.2, 0.3, 0.5]  # in stars
_BIAS_PENALTIES = [0.5, 2, 5, 12, 30]
_ITERATIONS = 12  # the error on unseen ratings settles long before the loss does
# A doubled rank must lower the squared error by this fraction, or the next doubling is not tried.
_WORTH_DOUBLING = 0.001


class Search(BaseSearch):
    """Climbs the two penalties, and then the rank. Each trial is a training of its own."""

    @staticmethod
    def safe_options(data: Prepared, stated: Options) -> Options:
        penalty = two_digits(0.12 * one_star(data.mapped_by(ValueMap.of(stated))))
        return {
            "rank": min(32, safe_rank(data)),
            "regularization": penalty,
            "max_iterations": _ITERATIONS,
        }

    def improve(self, start: Result) -> None:
        star = one_star(self.runner.data.mapped_by(ValueMap.of(start.options)))
        penalties = [two_digits(penalty * star) for penalty in _PENALTIES]
        best = self.runner.climb(start, "regularization", penalties)
        if self.runner.stated.get("biases", True):
            best = self.runner.climb(best, "bias_regularization", _BIAS_PENALTIES)
        scores = {best.options["rank"]: best.score}

        def while_worth_it(options: Options) -> Result | None:
            """Run this rank, unless the doubling before it gained too little."""
            rank = options["rank"]
            half, quarter = scores.get(rank // 2), scores.get(rank // 4)
            if half and quarter and half - quarter < _WORTH_DOUBLING * abs(half):
                return None
            result = self.runner.run(options)
            scores.update({rank: result.score} if result else {})
            return result

        ranked = self.runner.climb(
            best, "rank", doubling_ranks(self.runner.data, 256), while_worth_it
        )
        if ranked is not best:  # another rank may want another penalty
            self.runner.climb(ranked, "regularization", penalties)
