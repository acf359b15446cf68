"""The tools that people would pick instead. Each is timed on its fit alone."""

import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import polars as pl
from implicit.cpu.als import AlternatingLeastSquares
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

from coded_als import Model
from coded_als.api import JobOptions
from coded_als.internal.serving.model_data import ModelData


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


def data_of(model: Model) -> ModelData:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.npz"))
        return ModelData.load(path)


def with_factors(model: Model, peer: Any) -> Model:
    """A peer's factors in our model's place, so that one code measures both."""
    factors = {"user_factors": peer.user_factors, "item_factors": peer.item_factors}
    data = data_of(model)
    biases = {name: 0 * getattr(data, name) for name in ("user_biases", "item_biases")}
    return Model(replace(data, **factors, **biases))


def fit_randomized_svd(matrix: Any, rank: int, threads: int) -> tuple[float, Any]:
    with threadpool_limits(threads, "blas"):
        started = time.perf_counter()
        u, sigma, vt = randomized_svd(matrix, rank, random_state=0)
        seconds = time.perf_counter() - started
    return seconds, SimpleNamespace(user_factors=u * sigma, item_factors=vt.T)


class Spark:
    """Local mode on every core, with the ratings cached and one block for each core."""

    def __init__(self, matrix: Any, scratch: Path) -> None:
        from pyspark.sql import SparkSession

        self._shape, self._cores = matrix.shape, os.cpu_count() or 1
        os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
        settings = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
        settings |= {"spark.driver.memory": "6g", "spark.log.level": "ERROR"}
        self._session = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
        cells, path = matrix.tocoo(), scratch / "spark.parquet"
        pl.DataFrame({"user": cells.row, "item": cells.col, "rating": cells.data}).write_parquet(
            path
        )
        self._ratings = self._session.read.parquet(str(path)).repartition(self._cores).cache()
        self._ratings.count()

    def close(self) -> None:
        self._session.stop()

    def fit(self, options: JobOptions, iterations: int) -> tuple[float, Any]:
        from pyspark.ml.recommendation import ALS

        als = ALS(
            rank=options.rank,
            maxIter=iterations,
            regParam=options.regularization,
            implicitPrefs=options.objective == "implicit",
            alpha=options.alpha,
            numUserBlocks=self._cores,
            numItemBlocks=self._cores,
            seed=options.seed,
        )
        started = time.perf_counter()
        model = als.fit(self._ratings)
        seconds = time.perf_counter() - started
        users, items = (np.zeros((size, options.rank), np.float32) for size in self._shape)
        for factors, frame in ((users, model.userFactors), (items, model.itemFactors)):
            for row in frame.collect():
                factors[row.id] = row.features
        return seconds, SimpleNamespace(user_factors=users, item_factors=items)
