"""Searches the options of `implicit`."""

import math

import numpy as np

from coded_als.base.scratch import in_parts
from coded_als.solvers.objective import ValueMap
from coded_als.solvers.prepared import Prepared
from coded_als.solvers.searching import (
    BaseSearch,
    Options,
    Result,
    doubling_ranks,
    safe_rank,
    two_digits,
    value_choices,
    with_values,
)

_ITERATIONS = 10  # rankings settle long before the loss does
# A trial of `implicit` costs several times one of `full`, and seldom wins by much. So all its
# trials together get _WORK_PER_ENTRY multiplications for each entry, which is about sixteen trials
# at rank 64, and never fewer than _LEAST_WORK.
_WORK_PER_ENTRY, _LEAST_WORK = 14_000, 1.2e10
_PENALTY_GROWTH = 0.2  # the power of the rank that λ grows with
_MEAN_ALPHA = 3  # the confidence that a typical entry adds; Rendle et al. take 3.3 on MovieLens


class Search(BaseSearch):
    """Climbs one option at a time. Each trial is a training of its own."""

    @staticmethod
    def safe_options(data: Prepared, stated: Options) -> Options:
        """Return options whose λ is a little above the singular values of random entries."""
        counts = [each[each > 0].mean() for each in data.counts]
        noise_floor = sum(map(math.sqrt, counts))
        return {
            "rank": safe_rank(data),
            "regularization": two_digits(1.2 * noise_floor),
            "entry_regularization": two_digits(0.08 * noise_floor / math.sqrt(math.prod(counts))),
            "max_iterations": _ITERATIONS,
            **_with_alpha(data, stated, value_choices(data, stated)[0]),
        }

    def improve(self, start: Result) -> None:
        allowance = max(_LEAST_WORK, _WORK_PER_ENTRY * len(self.runner.data.values))

        def run(options: Options) -> Result | None:
            nonlocal allowance
            chosen = self.runner.objective(options | self.runner.stated)
            per_rank = (
                len(self.runner.data.values)
                + sum(self.runner.data.training.shape) * chosen.rank / 2
            )
            work = _ITERATIONS * chosen.rank * per_rank
            # The allowance applies only if another family has been tried too.
            if work > allowance and has_rival:
                return None
            allowance -= work
            return self.runner.run(options)

        def climb_by_factor(best: Result, name: str, step: float) -> Result:
            # A `regularization` that the user fixed at its default is None.
            now = getattr(self.runner.objective(best.options), name) or 0
            ladder = [two_digits(now * step**n) for n in range(-3, 4)]
            return self.runner.climb(best, name, ladder, run)

        def at_rank(options: Options) -> Result | None:
            """Run a rank with a λ to match: more factors need more of a penalty."""
            before = self.runner.objective(best.options)
            penalty = before.penalty * (options["rank"] / before.rank) ** _PENALTY_GROWTH
            return run(options | {"regularization": two_digits(penalty)})

        best, objective = start, start.options["objective"]
        rivals = [
            result for result in self.runner.results if result.options["objective"] != objective
        ]
        has_rival, choices = bool(rivals), value_choices(self.runner.data, self.runner.stated)[1:]
        if rivals:  # try only the `binary` and `transform` of the other families' best trial
            leader = max(rivals, key=lambda result: result.score).options
            choices = [
                each for each in choices if with_values(leader, each) == with_values(leader, leader)
            ]
        for choice in choices:
            result = run(
                with_values(best.options, _with_alpha(self.runner.data, self.runner.stated, choice))
            )
            best = result if result and result.score > best.score else best
        best = climb_by_factor(best, "regularization", 1.6)
        # A larger rank gains slowly but steadily, so small steps would drown in noise.
        ranks = doubling_ranks(self.runner.data, 256)
        ranks = [rank for rank in ranks if rank < best.options["rank"] or rank in ranks[-2:]]
        best = self.runner.climb(best, "rank", ranks, at_rank)
        best = climb_by_factor(best, "alpha", 2)
        climb_by_factor(best, "entry_regularization", 4)


def _with_alpha(data: Prepared, stated: Options, choice: Options) -> Options:
    """Return one of `value_choices`, with the alpha that suits the size of its mapped values."""
    value_map = ValueMap.of(choice | stated)
    total = sum(np.abs(value_map(part)).sum(dtype=float) for part in in_parts(data.values))
    size = float(total) / len(data.values)
    return choice | {"alpha": min(two_digits(_MEAN_ALPHA / (size or 1)), 1e4)}
