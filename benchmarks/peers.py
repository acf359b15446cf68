"""The tools that people would pick instead. Each is timed on its fit alone."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

from coded_als import Model
from coded_als.api import JobOptions
from coded_als.recommenders.factors import FactorPair
from coded_als.recommenders.files import load_model


def fit_implicit(matrix: Any, options: JobOptions, iterations: int) -> tuple[float, Any]:
    """With its own threads on every core and BLAS on one, as its documentation asks."""
    confidence = matrix.copy()
    confidence.data = 1 + options.alpha * confidence.data
    with threadpool_limits(1, "blas"):
        peer = AlternatingLeastSquares(
            factors=options.rank,
            regularization=options.regularization,
            iterations=iterations,
            random_state=options.seed,
        )
        started = time.perf_counter()
        peer.fit(confidence, show_progress=False)
        return time.perf_counter() - started, peer


def data_of(model: Model) -> FactorPair:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.npz"))
        loaded = load_model(path)
    assert isinstance(loaded, FactorPair)
    return loaded


def with_factors(model: Model, peer: Any) -> Model:
    """A peer's factors in our model's place, so that one code measures both."""
    factors = {"user_factors": peer.user_factors, "item_factors": peer.item_factors}
    data = data_of(model)
    biases = {name: 0 * getattr(data, name) for name in ("user_biases", "item_biases")}
    return Model(replace(data, **factors, **biases))
