"""What stragglers cost a job at W = 7, s = 2."""

from collections.abc import Iterator
from typing import Any

from benchmarks.harness import Figure, Setup, frozen, in_turn, ratio, timed_job
from coded_als import Client, local_cluster
from coded_als._local import Cluster

SIZE = {"users": 3000, "items": 1200, "entries": 200_000}
_JOB: dict[str, Any] = {"rank": 32, "solver": "als", "tolerance": 0, "max_iterations": 50}


def measure(setup: Setup) -> Iterator[Figure]:
    yield _frozen_workers(setup, "coded", at_most=1.15)

    coded, waiting = race(setup, delay=1)
    what = "waiting for all / coded, one answer in ten late by 1 s"
    yield ratio(what, waiting, coded, at_least=5)


def race(setup: Setup, delay: float) -> list[list[float]]:
    """The times of a coded and of an uncoded job, when one answer in ten is this late."""
    with local_cluster(7, slow_probability=0.1, slow_seconds=delay) as url, Client(url) as client:
        dataset = client.upload(setup.ratings_file(SIZE))
        return in_turn(
            setup.repeats,
            lambda: timed_job(client, dataset, scheme="coded", stragglers=2, **_JOB)[0],
            lambda: timed_job(client, dataset, scheme="coded", stragglers=0, **_JOB)[0],
        )


def _frozen_workers(setup: Setup, scheme: str, at_most: float) -> Figure:
    with Cluster(7) as cluster, Client(cluster.url) as client:
        dataset = client.upload(setup.ratings_file(SIZE))

        def run(stopped: int) -> float:
            cluster.wait_until_ready()
            with frozen(cluster.workers[:stopped]):
                return timed_job(client, dataset, scheme=scheme, stragglers=2, **_JOB)[0]

        healthy, hurt = in_turn(setup.repeats, lambda: run(0), lambda: run(2))
    return ratio(f"{scheme}: two workers frozen / healthy", hurt, healthy, at_most=at_most)
