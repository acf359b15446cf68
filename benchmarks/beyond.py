"""Ratings that the master cannot hold: 500 million against 100 million, and 60 million in 700 MiB.

The large files repeat 20 million generated ratings for new users, with the items renumbered each
time. Their rows are in random order.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import MOVIELENS_20M, Figure, Setup, ratio, timed_job
from benchmarks.watch import Watch
from coded_als import Client
from coded_als.data.parquet import write_frames
from coded_als.loopback.cluster import Cluster

# Two workers without spare copies, since they hold the ratings in this machine's memory.
_JOB = {"rank": 16, "max_iterations": 2, "tolerance": 0, "stragglers": 0, "scheme": "replicated"}
_STEPS = "upload", "full", "implicit"


def measure(setup: Setup) -> Iterator[Figure]:
    rows = pl.read_csv(setup.ratings_file(MOVIELENS_20M), columns=["user", "item", "rating"])
    rows = rows.cast({"user": pl.Int32, "item": pl.Int32, "rating": pl.Float32})
    path = setup.scratch / "beyond"
    with path.open("wb") as file:
        for number, frame in enumerate(_shuffled(rows, 3)):
            frame.write_csv(file, include_header=not number)
    _, peak = _run(path, {"MEMORY_BUDGET": "700MiB"})
    yield Figure("60 million rows of CSV under a budget of 700 MiB: peak, MiB", peak / 2**20)
    runs = []
    for copies in (5, 25):
        with path.open("wb") as file:
            write_frames(_shuffled(rows, copies), file)
        runs.append(_run(path, {"MAX_UPLOAD_BYTES": "20GiB"}))
    path.unlink()
    (few, _), (many, peak) = runs
    yield Figure("500 million: the master's peak anonymous memory, GiB", peak / 2**30, at_most=2)
    for step, small, large in zip(_STEPS, few, many, strict=True):
        yield ratio(f"{step}: 500M / 100M", [large], [small])
    yield ratio("all three: 500M / 100M", [sum(many)], [sum(few)], at_most=6)


def _shuffled(rows: pl.DataFrame, copies: int) -> Iterator[pl.DataFrame]:
    random, users, items = np.random.default_rng(0), MOVIELENS_20M["users"], MOVIELENS_20M["items"]
    for part in rows[random.permutation(len(rows))].iter_slices(len(rows) // 25):
        copied = pl.concat(
            part.with_columns(pl.col("user") + copy * users, (pl.col("item") + copy) % items)
            for copy in range(copies)
        )
        yield copied[random.permutation(len(copied))]


def _run(path: Path, settings: dict[str, str]) -> tuple[list[float], int]:
    """Return the seconds of each step, and the master's peak of anonymous memory."""
    with Cluster(2) as workers:
        addresses = ",".join(worker.address for worker in workers.workers)
        master = Cluster(0, settings=settings | {"WORKERS": addresses})
        with master, Client(master.url, timeout=3600) as client, Watch(master) as watch:
            started = time.perf_counter()
            dataset = client.upload(path)
            seconds = [time.perf_counter() - started]
            for name in _STEPS[1:]:
                seconds.append(timed_job(client, dataset, objective=name, **_JOB)[0])
    print(
        f"{dataset.entries:,} entries: {np.round(seconds)} s, {watch.anonymous >> 20} MiB",
        flush=True,
    )
    return seconds, watch.anonymous
