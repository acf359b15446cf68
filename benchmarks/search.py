"""`tune` on Gowalla, from 4 workers to 16, by CPU time as in `cpu`."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, Setup, cpu_of_job, timed_job
from coded_als import Client
from coded_als.loopback.cluster import Cluster


def measure(setup: Setup) -> Iterator[Figure]:
    if train := setup.public("gowalla/train.npz"):
        few, many = _seconds(train, 4), _seconds(train, 16)
        detail = "{:.1f} + {:.1f} s against {:.1f} + {:.1f} s".format(*few, *many)
        yield Figure("W = 4 / W = 16", sum(few) / sum(many), at_least=1.8, detail=detail)


def _seconds(train: Path, workers: int) -> tuple[float, float]:
    """Return the CPU time of the master, and of the busiest worker."""
    with Cluster(workers, settings={"THREADS": 1}) as cluster, Client(cluster.url) as client:
        dataset = client.upload(train)
        timed_job(client, dataset, tune={"trials": 1}, rank=64, max_iterations=1)  # loads shares
        return cpu_of_job(cluster, client, dataset, tune={})[:2]
