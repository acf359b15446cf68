"""A million ratings at rank 64, against Spark's ALS with 15 iterations. Needs Java 17."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

from benchmarks.harness import Figure, Setup, in_turn, ratio
from benchmarks.peers import Spark, with_factors
from benchmarks.race import DAMPED, IMPLICIT, race
from coded_als.api import JobOptions

# Spark has no biases, so the race is without them.
_EXPLICIT: dict[str, Any] = {
    "objective": "explicit",
    "rank": 64,
    "biases": False,
    "regularization": 0.1,
}


def measure(setup: Setup) -> Iterator[Figure]:
    fitted = []

    def fit(spark: Spark, options: JobOptions) -> float:
        seconds, factors = spark.fit(options, 15)
        fitted.append(factors)
        return seconds

    with race(setup, workers=7, stragglers=2) as track:
        model = track.model(**DAMPED)
        with closing(Spark(track.split.matrix(model, binary=True), setup.scratch)) as spark:
            # Spark multiplies λ by each row's count.
            settings = JobOptions(**IMPLICIT | {"regularization": 0.1})
            ours, theirs = in_turn(
                track.repeats, partial(track.seconds, **DAMPED), partial(fit, spark, settings)
            )
        quality = track.compare("ndcg", model, with_factors(model, fitted[-1]))
        yield ratio(
            "coded `full`, W = 7, s = 2 / Spark", ours, theirs, at_most=0.05, detail=quality
        )

    with race(setup, workers=3, stragglers=1) as track:
        model = track.model(max_iterations=1, **_EXPLICIT)
        with closing(Spark(track.split.matrix(model), setup.scratch)) as spark:
            fit(spark, model.options)
            peer = with_factors(model, fitted[-1])
            target = track.split.evaluate(peer).rmse or 0
            # Equal to the third decimal: at convergence the two differ only by their random starts.
            model, options = track.first_to(
                lambda model: (track.split.evaluate(model).rmse or 0) <= target + 5e-4, _EXPLICIT
            )
            ours, theirs = in_turn(
                track.repeats, partial(track.seconds, **options), partial(fit, spark, model.options)
            )
        quality = f"{track.compare('rmse', model, peer)}, in {options['max_iterations']} iterations"
        yield ratio("`explicit`, W = 3, s = 1 / Spark", ours, theirs, at_most=0.2, detail=quality)
