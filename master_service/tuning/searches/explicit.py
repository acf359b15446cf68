"""Searches `explicit`: its rank and its two penalties. Each trial is a run on the workers."""

from coded_als.api import JobOptions
from master_service.training.prepare import Prepared
from master_service.training.trainers.explicit import one_star
from master_service.tuning.journal import Result
from master_service.tuning.lab import Lab, Options
from master_service.tuning.searches.ladders import doubling_ranks, safe_rank, two_digits

_PENALTIES = [0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.1, 0.12, 0.15, 0.2, 0.3, 0.5]  # in stars
_BIAS_PENALTIES = [0.5, 2, 5, 12, 30]
_ITERATIONS = 12  # the error on unseen ratings settles long before the loss does
# A doubled rank must lower the squared error by this share, or the next doubling is not tried.
_WORTH_DOUBLING = 0.001


def safe_options(data: Prepared, stated: Options) -> Options:
    penalty = two_digits(0.12 * one_star(data.under(JobOptions(**stated))))
    return {
        "rank": min(32, safe_rank(data)),
        "regularization": penalty,
        "max_iterations": _ITERATIONS,
    }


def first_trial(lab: Lab, safe: Options) -> Result | None:
    return lab.run(safe)


def improve(lab: Lab, start: Result) -> None:
    star = one_star(lab.data.under(JobOptions(**start.options)))
    penalties = [two_digits(penalty * star) for penalty in _PENALTIES]
    best = lab.climb(start, "regularization", penalties, lab.run)
    if lab.stated.get("biases", True):
        best = lab.climb(best, "bias_regularization", _BIAS_PENALTIES, lab.run)
    scores = {best.options["rank"]: best.score}

    def while_worth_it(options: Options) -> Result | None:
        rank = options["rank"]
        half, quarter = scores.get(rank // 2), scores.get(rank // 4)
        if half and quarter and half - quarter < _WORTH_DOUBLING * -half:
            return None
        result = lab.run(options)
        scores.update({rank: result.score} if result else {})
        return result

    ranked = lab.climb(best, "rank", doubling_ranks(lab.data, 256), while_worth_it)
    if ranked is not best:  # another rank may want another penalty
        lab.climb(ranked, "regularization", penalties, lab.run)


def final_options(options: Options) -> Options:
    return options
