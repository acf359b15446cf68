"""What stragglers cost a job at W = 7, s = 2."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.harness import Figure, Setup, frozen, in_turn, ratio, timed_job
from coded_als import Client, local_cluster
from coded_als.internal.processes import Cluster

SIZE = {"users": 3000, "items": 1200, "entries": 200_000}
_JOB: dict[str, Any] = {"rank": 32, "solver": "als", "tolerance": 0, "max_iterations": 50}


def measure(setup: Setup) -> Iterator[Figure]:
    yield from _frozen_workers(setup)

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
            lambda: timed_job(client, dataset, scheme="replicated", stragglers=0, **_JOB)[0],
        )


def _frozen_workers(setup: Setup) -> Iterator[Figure]:
    with Cluster(7) as cluster, Client(cluster.url) as client:
        dataset = client.upload(setup.ratings_file())
        healthy_jobs = []

        def run(stopped: int, options: dict[str, Any]) -> float:
            cluster.wait_until_ready()
            with frozen(cluster.workers[:stopped]):
                seconds, job = timed_job(client, dataset, stragglers=2, **options)
            if not stopped and job.spec.scheme != "coded":
                healthy_jobs.append(job)
            return seconds

        implicit = {"objective": "implicit", "rank": 64, "tolerance": 0, "max_iterations": 15}
        for name, options, bound in (
            ("coded", _JOB | {"scheme": "coded"}, 1.15),
            ("replicated", implicit, 1.25),
        ):
            healthy, hurt = in_turn(
                setup.repeats, partial(run, 0, options), partial(run, 2, options)
            )
            yield ratio(f"{name}: two workers frozen / healthy", hurt, healthy, at_most=bound)

        rounds = [record for job in healthy_jobs[1:] for record in client.rounds(job)]
        blocks = sum(record.threshold for record in rounds)
        twice = sum(len(record.answers) for record in rounds) - blocks
        what = "replicated, healthy: share of blocks asked twice"
        yield Figure(what, twice / blocks, at_most=0.1, detail=f"{twice} of {blocks}")
