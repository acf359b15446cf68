"""Races against Spark's ALS, in local mode on every core. It needs Java 17 and OpenBLAS."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession

from benchmarks import contenders
from benchmarks.courses import Course, courses
from benchmarks.harness import Figure, Setup
from benchmarks.race import Contender, Entry, Fitted, race
from coded_als import Client, local_cluster

_CORES = os.cpu_count() or 1


def measure(setup: Setup) -> Iterator[Figure]:
    course = next(courses(setup))
    with closing(_Spark(course, setup.scratch)) as spark:
        with local_cluster(7) as url, Client(url) as client:
            ours = Entry(contenders.our_full(client, course), course, "ndcg")
            ladders = {"alpha": (0.5, 1, 2, 4, 10), "regParam": (0.01, 0.03, 0.1, 0.3, 1)}
            theirs = Entry(Contender("Spark's ALS", spark.fit, ladders), course, "ndcg")
            yield race(ours, theirs, setup.repeats, at_most=0.2)
        with local_cluster(3) as url, Client(url) as client:
            ours = Entry(contenders.our_explicit(client, course), course, "rmse")
            penalties = {"regParam": (0.02, 0.035, 0.05, 0.07, 0.1, 0.14)}
            theirs = Entry(Contender("Spark's ALS", spark.fit, penalties), course, "rmse")
            yield race(ours, theirs, setup.repeats, at_most=0.2)


class _Spark:
    """A session with the ratings cached, and one block for each core."""

    def __init__(self, course: Course, scratch: Path) -> None:
        # One thread of BLAS for each task, as Spark's guide to linear algebra advises.
        os.environ.update(
            SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable, OPENBLAS_NUM_THREADS="1"
        )
        settings = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
        settings |= {"spark.driver.memory": "6g", "spark.log.level": "ERROR"}
        self._session = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
        java: Any = self._session.sparkContext._jvm  # noqa: SLF001
        for library in (java.dev.ludovic.netlib.blas.BLAS, java.dev.ludovic.netlib.lapack.LAPACK):
            if "JNI" not in library.getInstance().getClass().getName():
                raise RuntimeError("Spark found no native BLAS; install Debian's libopenblas0")
        cells, path, self._shape = (
            course.train.tocoo(),
            scratch / "spark.parquet",
            course.train.shape,
        )
        # It has no biases, so it is given the ratings less their mean.
        self._mean = float(cells.data.mean())
        columns = {
            "user": cells.row,
            "item": cells.col,
            "rating": cells.data - self._mean,
            "click": 1.0,
        }
        pl.DataFrame(columns).write_parquet(path)
        self._ratings = self._session.read.parquet(str(path)).repartition(_CORES).cache()
        self._ratings.count()

    def close(self) -> None:
        self._session.stop()

    def fit(self, rank: int, iterations: int, **settings: Any) -> Fitted:
        """Fit clicks if the settings have `alpha`, and else ratings."""
        is_implicit = "alpha" in settings
        als = ALS(
            rank=rank,
            maxIter=iterations,
            implicitPrefs=is_implicit,
            ratingCol="click" if is_implicit else "rating",
            numUserBlocks=_CORES,
            numItemBlocks=_CORES,
            seed=0,
            **settings,
        )
        started = time.perf_counter()
        model = als.fit(self._ratings)
        seconds = time.perf_counter() - started
        users, items = (np.ones((size, rank + 1)) for size in self._shape)
        users[:, -1] = self._mean
        for factors, frame in ((users, model.userFactors), (items, model.itemFactors)):
            for row in frame.collect():
                factors[row.id, :-1] = row.features
        return seconds, users, items
