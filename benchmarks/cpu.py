"""From 4 workers to 16, by CPU time: the master's plus the busiest worker's.

That sum is about what a job would take with a machine for each. It is measured on later jobs on the
same dataset, whose shares the workers have kept. The first release is measured in the same run.
"""

import os
import statistics
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from unittest import mock

from benchmarks.harness import (
    EIGHT_ITERATIONS,
    MOVIELENS_20M,
    OBJECTIVES,
    ROOT,
    Figure,
    Setup,
    print_table,
    process_of,
    timed_job,
)
from coded_als import Client
from coded_als.internal import forking
from coded_als.internal.processes import Cluster

_FIRST_RELEASE = "4139c67"


@dataclass(frozen=True)
class _Cost:
    """Medians over the jobs of one objective on one cluster."""

    master: float
    worker: float
    round_bytes: float

    @property
    def seconds(self) -> float:
        return self.master + self.worker


def measure(setup: Setup) -> Iterator[Figure]:
    four, sixteen = (_costs(setup, workers, min(setup.repeats, 3)) for workers in (4, 16))
    release = setup.scratch / _FIRST_RELEASE
    release.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", _FIRST_RELEASE], timeout=60)
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True, timeout=60)
    never_fork = mock.patch.object(forking, "IS_SAFE", False)  # the release's workers cannot
    with mock.patch.dict(os.environ, PYTHONPATH=str(release)), never_fork:
        released = _costs(setup, 16, 1)

    runs = {"4": four, "16": sixteen, f"16, {_FIRST_RELEASE}": released}
    rows = [
        [name, workers, f"{cost.master:.2f}", f"{cost.worker:.2f}", f"{cost.round_bytes / 1e6:.0f}"]
        for name in OBJECTIVES
        for workers, costs in runs.items()
        for cost in [costs[name]]
    ]
    print_table(["objective", "W", "master (s)", "busiest worker (s)", "MB in rounds"], rows)
    for name in OBJECTIVES:
        few, many = four[name], sixteen[name]
        least = 1.5 if name == "full" else 2
        yield Figure(f"`{name}`: time at W = 4 / at 16", few.seconds / many.seconds, at_least=least)
        yield Figure(f"`{name}`: master's CPU at 16 / at 4", many.master / few.master, 1.25)
        yield Figure(f"`{name}`: its bytes at 16 / at 4", many.round_bytes / few.round_bytes, 1.25)
        yield Figure(
            f"`{name}`: its CPU at 16 / the release's", many.master / released[name].master, 0.33
        )


def _costs(setup: Setup, workers: int, repeats: int) -> dict[str, _Cost]:
    with Cluster(workers, settings={"THREADS": 1}) as cluster, Client(cluster.url) as client:
        # The first release takes no file name.
        dataset = client.upload(setup.ratings_file(MOVIELENS_20M), file_name=None)
        processes = [process_of(service) for service in (cluster.master, *cluster.workers)]

        def run(objective: str) -> tuple[float, float, float]:
            before = [sum(process.cpu_times()[:2]) for process in processes]
            _, job = timed_job(client, dataset, objective=objective, **EIGHT_ITERATIONS)
            master, *others = (
                sum(p.cpu_times()[:2]) - then for p, then in zip(processes, before, strict=True)
            )
            client.delete_model(job.model or "")
            return (
                master,
                max(others),
                sum(r.bytes_sent + r.bytes_received for r in client.rounds(job)),
            )

        costs = {}
        for name in OBJECTIVES:
            run(name)  # compiles, and loads the shares and their spare copies
            costs[name] = _Cost(
                *map(statistics.median, zip(*(run(name) for _ in range(repeats)), strict=True))
            )
            print(f"{name}, W = {workers}: {costs[name]}", flush=True)
        return costs
