"""What stragglers cost a job at W = 7, s = 2."""

import itertools
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.harness import Figure, Setup, frozen, in_turn, ratio, timed_job
from coded_als import Client, local_cluster
from coded_als.loopback.cluster import Cluster

SIZE = {"users": 3000, "items": 1200, "entries": 200_000}
_JOB: dict[str, Any] = {"rank": 32, "solver": "als", "tolerance": 0, "max_iterations": 50}
SCHEMES: dict[str, dict[str, Any]] = {
    "coded, s = 2": {"scheme": "coded", "stragglers": 2},
    "replicated, s = 2": {"scheme": "replicated", "stragglers": 2},
    "waiting for all": {"scheme": "replicated", "stragglers": 0},
}


def measure(setup: Setup) -> Iterator[Figure]:
    yield from _frozen_workers(setup)

    usual = round_seconds(setup)
    coded, replicated, waiting = race(setup, delay=10 * usual)
    late = f"one answer in ten late by ten rounds' time, {10 * usual:.2g} s"
    yield ratio(f"coded / replicated with s = 2, {late}", coded, replicated, at_most=0.8)
    yield ratio("coded / waiting for all, likewise", coded, waiting)


def round_seconds(setup: Setup) -> float:
    """Return the time from one coded round's start to the next, when no worker is late."""
    with local_cluster(7) as url, Client(url) as client:
        dataset = client.upload(setup.ratings_file(SIZE))
        jobs = [timed_job(client, dataset, **SCHEMES["coded, s = 2"], **_JOB)[1] for _ in range(2)]
        starts = [record.started for record in client.rounds(jobs[-1])]
    return statistics.median(later - earlier for earlier, later in itertools.pairwise(starts))


def race(setup: Setup, delay: float) -> list[list[float]]:
    """Return the times of a job under each of `SCHEMES`, when one answer in ten is this late."""
    with local_cluster(7, slow_probability=0.1, slow_seconds=delay) as url, Client(url) as client:
        dataset = client.upload(setup.ratings_file(SIZE))

        def seconds(options: dict[str, Any]) -> float:
            return timed_job(client, dataset, **options, **_JOB)[0]

        return in_turn(setup.repeats, *(partial(seconds, each) for each in SCHEMES.values()))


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
