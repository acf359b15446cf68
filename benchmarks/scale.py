"""Twenty million ratings under each objective, and a dense matrix whose D is never formed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import (
    EIGHT_ITERATIONS,
    MOVIELENS_2M,
    MOVIELENS_20M,
    OBJECTIVES,
    Figure,
    Setup,
    in_turn,
    ratio,
    timed_job,
)
from benchmarks.watch import Watch
from coded_als import Client, api
from coded_als.base.arrays import panels
from coded_als.loopback.cluster import Cluster


def measure(setup: Setup) -> Iterator[Figure]:
    yield from _sparse(setup)
    yield _dense(setup)


def _sparse(setup: Setup) -> Iterator[Figure]:
    with Cluster(7) as cluster, Client(cluster.url) as client:
        large, small = (
            client.upload(setup.ratings_file(size)) for size in (MOVIELENS_20M, MOVIELENS_2M)
        )

        def seconds(dataset: api.Dataset, objective: str) -> float:
            # One scheme for both sizes, or the ratio would compare two plans.
            options = EIGHT_ITERATIONS | {"objective": objective, "scheme": "replicated"}
            took, job = timed_job(client, dataset, **options)
            client.delete_model(job.model or "")
            return took

        for objective in OBJECTIVES:
            with Watch(cluster) as watch:
                runs = (partial(seconds, dataset, objective) for dataset in (large, small))
                ours, tenth = in_turn(min(setup.repeats, 3), *runs)
            yield ratio(f"`{objective}`, 8 iterations: 20M / 2M", ours, tenth, at_most=12)
            yield Figure(f"`{objective}`: the master's peak memory, GiB", watch.resident / 2**30, 3)


def _dense(setup: Setup, shape: tuple[int, int] = (20_000, 16_000)) -> Figure:
    """Of rank 32 plus unit noise, so the least loss is known."""
    path, rng = setup.scratch / "dense.npy", np.random.default_rng(0)
    matrix: Any = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    items = rng.standard_normal((32, shape[1]), np.float32)
    for rows in panels(shape[0], 1, 1000):
        matrix[rows] = rng.standard_normal((1000, 32), np.float32) @ items
        matrix[rows] += rng.standard_normal((1000, shape[1]), np.float32)
    matrix.flush()

    with Cluster(7) as cluster, Client(cluster.url) as client:
        cluster.master.stop(grace=10)
        cluster.master.settings["MEMORY_BUDGET"] = "400MiB"  # as in a container of 512 MiB
        cluster.master.start()
        cluster.wait_until_ready()
        with Watch(cluster) as watch:
            seconds, job = timed_job(
                client, client.upload(path), precision="float32", scheme="coded"
            )
    expected = (shape[0] - 32) * (shape[1] - 32)
    detail = f"{seconds:.0f} s; loss {(job.loss or 0) / expected:.4f} of the expected least"
    what = "dense 20,000 × 16,000, coded: the master's anonymous memory, MiB"
    return Figure(what, watch.anonymous / 2**20, at_most=512, detail=detail)
