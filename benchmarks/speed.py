"""A million ratings at rank 64, against `implicit` and scikit-learn.

Our time runs from submit to success on a running cluster; a peer's is its fit alone.
"""

import os
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Figure, Setup, in_turn, ratio
from benchmarks.peers import fit_implicit, fit_randomized_svd, with_factors
from benchmarks.race import DAMPED, IMPLICIT, Race, race
from coded_als.api import JobOptions


def measure(setup: Setup) -> Iterator[Figure]:
    with race(setup, workers=7, stragglers=2) as track:
        yield _coded_against_implicit(track)
    with race(setup, workers=3, stragglers=1) as track:
        yield _replicated_against_svd(track)
        yield _implicit_against_implicit(track)


def _coded_against_implicit(track: Race) -> Figure:
    model = track.model(**DAMPED)
    fit = partial(fit_implicit, track.split.matrix(model, binary=True), JobOptions(**IMPLICIT), 15)
    ours, theirs = in_turn(track.repeats, partial(track.seconds, **DAMPED), lambda: fit()[0])
    quality = track.compare("ndcg", model, with_factors(model, fit()[1]))
    return ratio("coded `full`, W = 7, s = 2 / `implicit`", ours, theirs, at_most=1, detail=quality)


def _replicated_against_svd(track: Race) -> Figure:
    options: dict[str, Any] = {"rank": 64, "scheme": "replicated"}
    matrix = track.split.matrix(track.model(max_iterations=1, **options))
    fit = partial(fit_randomized_svd, matrix, 64)
    target = _loss(matrix, fit(1)[1], JobOptions())
    model, options = track.first_to(
        lambda model: _loss(matrix, model, JobOptions()) <= target, options
    )
    ours, *settings = in_turn(
        track.repeats,
        partial(track.seconds, **options),
        lambda: fit(1)[0],
        lambda: fit(os.cpu_count() or 1)[0],
    )
    quality = f"loss {model.loss:,.0f} in {options['max_iterations']} rounds against {target:,.0f}"
    what = "replicated `full`, W = 3, s = 1 / randomized SVD"
    return ratio(what, ours, min(settings, key=statistics.median), at_most=2, detail=quality)


def _implicit_against_implicit(track: Race) -> Figure:
    settings = JobOptions(**IMPLICIT)
    matrix = track.split.matrix(track.model(max_iterations=1, **IMPLICIT), binary=True)
    fit = partial(fit_implicit, matrix, settings, 15)
    target = _loss(matrix, peer := fit()[1], settings)
    model, options = track.first_to(
        lambda model: _loss(matrix, model, settings) <= target, IMPLICIT
    )
    ours, theirs = in_turn(track.repeats, partial(track.seconds, **options), lambda: fit()[0])
    quality = (
        f"loss {model.loss:,.0f} in {options['max_iterations']} iterations against {target:,.0f}; "
    )
    quality += track.compare("ndcg", model, with_factors(model, peer))
    return ratio(
        "`implicit` objective, W = 3, s = 1 / `implicit`", ours, theirs, at_most=1, detail=quality
    )


def _loss(matrix: Any, factors: Any, options: JobOptions) -> float:
    """Of the full or the implicit objective, by one formula for us and the peers."""
    u, v = factors.user_factors.astype(float), factors.item_factors.astype(float)
    cells = matrix.tocoo()
    scores = np.vecdot(u[cells.row], v[cells.col])
    is_implicit = options.objective == "implicit"
    weights, targets = (1 + options.alpha * cells.data, 1) if is_implicit else (1, cells.data)
    everywhere = np.sum((u.T @ u) * (v.T @ v))
    penalty = (options.regularization or 0) * (np.sum(u**2) + np.sum(v**2))
    return float(everywhere + np.sum(weights * (targets - scores) ** 2 - scores**2) + penalty)
