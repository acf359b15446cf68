"""Searches `implicit`, one option at a time. Each trial is a run on the workers."""

import math

import numpy as np

from coded_als.api import JobOptions
from coded_als.internal.objectives.values import ValueMap
from master_service.training.prepare import Prepared
from master_service.tuning.journal import Result
from master_service.tuning.lab import Lab, Options
from master_service.tuning.searches.ladders import (
    doubling_ranks,
    safe_rank,
    two_digits,
    value_choices,
    with_values,
)

_ITERATIONS = 10  # rankings settle long before the loss does
# Its trials cost several times those of `full`, which it seldom beats by much. So together they
# get this many multiplications for each entry, which is about sixteen trials at rank 64. Small
# data gets the least.
_WORK_PER_ENTRY, _LEAST_WORK = 14_000, 1.2e10
_PENALTY_GROWTH = 0.2  # the power of the rank that λ grows with
_MEAN_ALPHA = 3  # the confidence that a typical entry adds; Rendle et al. take 3.3 on MovieLens


def safe_options(data: Prepared, stated: Options) -> Options:
    """Return options whose λ is a little above the singular values that chance alone would give."""
    counts = [each[each > 0].mean() for each in data.counts]
    chance = sum(map(math.sqrt, counts))
    return {
        "rank": safe_rank(data),
        "regularization": two_digits(1.2 * chance),
        "entry_regularization": two_digits(0.08 * chance / math.sqrt(math.prod(counts))),
        "max_iterations": _ITERATIONS,
        **_with_alpha(data, stated, value_choices(data, stated)[0]),
    }


def first_trial(lab: Lab, safe: Options) -> Result | None:
    return lab.run(safe)


def improve(lab: Lab, start: Result) -> None:
    allowance = max(_LEAST_WORK, _WORK_PER_ENTRY * len(lab.data.values))

    def run(options: Options) -> Result | None:
        nonlocal allowance
        chosen, workload = JobOptions(**options | lab.stated), lab.data.workload
        per_rank = len(lab.data.values) + (workload.users + workload.items) * chosen.rank / 2
        work = _ITERATIONS * chosen.rank * per_rank
        # Where it has no rival, it is the whole search, and may take longer.
        if work > allowance and has_rival:
            return None
        allowance -= work
        return lab.run(options)

    def scaled(best: Result, name: str, step: float) -> Result:
        now = getattr(JobOptions(**best.options), name)
        return lab.climb(best, name, [two_digits(now * step**n) for n in range(-3, 4)], run)

    def at_rank(options: Options) -> Result | None:
        """Run a rank with a λ to match: more factors need more of a penalty."""
        before = JobOptions(**best.options)
        penalty = (before.regularization or 0) * (options["rank"] / before.rank) ** _PENALTY_GROWTH
        return run(options | {"regularization": two_digits(penalty)})

    best, objective = start, start.options["objective"]
    rivals = [result for result in lab.results if result.options["objective"] != objective]
    has_rival, choices = bool(rivals), value_choices(lab.data, lab.stated)[1:]
    if rivals:  # the way to take the values that served them best is the one worth a trial
        leader = max(rivals, key=lambda result: result.score).options
        choices = [
            each for each in choices if with_values(leader, each) == with_values(leader, leader)
        ]
    for choice in choices:
        result = run(with_values(best.options, _with_alpha(lab.data, lab.stated, choice)))
        best = result if result and result.score > best.score else best
    best = scaled(best, "regularization", 1.6)
    # With its penalty a larger rank gains slowly but steadily, so small steps would drown in noise.
    ranks = doubling_ranks(lab.data, 256)
    ranks = [rank for rank in ranks if rank < best.options["rank"] or rank in ranks[-2:]]
    best = lab.climb(best, "rank", ranks, at_rank)
    scaled(scaled(best, "alpha", 2), "entry_regularization", 4)


def final_options(options: Options) -> Options:
    return options


def _with_alpha(data: Prepared, stated: Options, choice: Options) -> Options:
    """Return a way to take the values, with the alpha that suits their size."""
    taken = choice | stated
    value_map = ValueMap(taken.get("binary", False), taken.get("transform") == "log")
    size = float(np.abs(value_map(data.values)).mean(dtype=float))
    return choice | {"alpha": min(two_digits(_MEAN_ALPHA / (size or 1)), 1e4)}
