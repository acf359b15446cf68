"""`implicit` and `explicit` from 4 workers to 16, by the master's plus a worker's CPU time.

That sum is about what a job would take with a machine for each. It is measured on later jobs on the
same dataset, whose shares the workers have kept. The clusters run one after the other, since the
machine could not hold both.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import (
    FEW_ITEMS,
    SIX_ITERATIONS,
    Figure,
    Setup,
    cpu_of_job,
    print_table,
)
from coded_als import Client
from coded_als.loopback.cluster import Cluster


def measure(setup: Setup) -> Iterator[Figure]:
    rows = []
    for name in ("implicit", "explicit"):
        few, many = (_costs(setup, workers, name) for workers in (4, 16))
        for workers, (master, worker, megabytes) in ((4, few), (16, many)):
            rows.append([name, workers, f"{master:.2f}", f"{worker:.2f}", f"{megabytes:.0f}"])
        seconds = sum(many[:2])
        yield Figure(f"`{name}`: time at W = 4 / at 16", sum(few[:2]) / seconds, at_least=2.2)
        yield Figure(f"`{name}`: the master's share at 16", many[0] / seconds, at_most=0.5)
    print_table(["objective", "W", "master (s)", "busiest worker (s)", "MB in rounds"], rows)


def _costs(setup: Setup, workers: int, objective: str) -> list[float]:
    """Return the median CPU seconds of the master and of the busiest worker, and MB in rounds."""
    turns = []
    with Cluster(workers, settings={"THREADS": 1}) as cluster, Client(cluster.url) as client:
        dataset = client.upload(setup.ratings_file(FEW_ITEMS))
        for _ in range(1 + min(setup.repeats, 3)):
            master, worker, job = cpu_of_job(
                cluster, client, dataset, objective=objective, **SIX_ITERATIONS
            )
            size = sum(each.bytes_sent + each.bytes_received for each in client.rounds(job))
            turns.append([master, worker, size / 1e6])
    return list(np.median(turns[1:], axis=0))
