"""Uploading and reading 20 million ratings from CSV, against the bare parser."""

import time
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.harness import MOVIELENS_2M, MOVIELENS_20M, Figure, Setup, in_turn, ratio
from benchmarks.watch import Watch
from coded_als import Client
from coded_als.loopback.cluster import Cluster


def measure(setup: Setup) -> Iterator[Figure]:
    large, small = setup.ratings_file(MOVIELENS_20M), setup.ratings_file(MOVIELENS_2M)
    shuffled = setup.scratch / "shuffled.csv"
    pl.read_csv(large).sample(fraction=1, shuffle=True, seed=0).write_csv(shuffled)

    def parse(path: Path) -> float:
        started = time.perf_counter()
        pl.read_csv(path)
        return time.perf_counter() - started

    with Cluster(0) as cluster, Client(cluster.url) as client, Watch(cluster) as watch:

        def upload(path: Path) -> float:
            started = time.perf_counter()
            dataset = client.upload(path)
            seconds = time.perf_counter() - started
            client.delete_dataset(dataset)
            return seconds

        ours, bare, tenth, mixed, bare_mixed = in_turn(
            setup.repeats,
            lambda: upload(large),
            lambda: parse(large),
            lambda: upload(small),
            lambda: upload(shuffled),
            lambda: parse(shuffled),
        )
    yield ratio("20M ratings: upload, read and store / `polars.read_csv`", ours, bare, at_most=3)
    yield ratio("the same, with the rows shuffled", mixed, bare_mixed, at_most=3)
    yield ratio("20M ratings / 2M", ours, tenth, at_most=12)
    yield Figure("the master's peak memory, GiB", watch.resident / 2**30, at_most=2)
    yield Figure("the slowest `/healthz` meanwhile, seconds", watch.slowest_probe, at_most=1)
