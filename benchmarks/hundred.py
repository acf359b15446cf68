"""A hundred million ratings of the Netflix Prize's shape, against twenty million."""

from collections.abc import Iterator

from benchmarks.harness import (
    EIGHT_ITERATIONS,
    MOVIELENS_20M,
    NETFLIX_100M,
    OBJECTIVES,
    Figure,
    Setup,
    ratio,
    timed_job,
)
from benchmarks.watch import Watch
from coded_als import Client
from coded_als.loopback.cluster import Cluster


def measure(setup: Setup) -> Iterator[Figure]:
    with Cluster(7) as cluster, Client(cluster.url) as client:
        with Watch(cluster) as watch:
            small, large = (
                client.upload(setup.ratings_file(size)) for size in (MOVIELENS_20M, NETFLIX_100M)
            )
        yield Figure("reading: the master's peak memory, GiB", watch.anonymous / 2**30, at_most=6)
        warm_up = client.upload(setup.ratings_file())
        for name in OBJECTIVES:
            timed_job(client, warm_up, objective=name, **EIGHT_ITERATIONS)  # compiles the loops
            with Watch(cluster) as watch:
                (fifth, _), (whole, job) = (
                    timed_job(client, each, objective=name, **EIGHT_ITERATIONS)
                    for each in (small, large)
                )
            detail = job.plan.code or job.plan.scheme if job.plan else ""
            yield ratio(f"`{name}`: 100M / 20M", [whole], [fifth], at_most=6, detail=detail)
            yield Figure(f"`{name}`: the master's peak memory, GiB", watch.anonymous / 2**30, 6)
