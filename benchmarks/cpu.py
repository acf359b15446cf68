"""From 4 workers to 16, by CPU time: the master's plus the busiest worker's.

That sum is about what a job would take with a machine for each. It is measured on later jobs on the
same dataset, whose shares the workers have kept. The clusters, one of them of the first release,
take turns, so that the machine's drift hits all alike.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np

from benchmarks.harness import (
    EIGHT_ITERATIONS,
    MOVIELENS_20M,
    OBJECTIVES,
    Figure,
    Setup,
    as_release,
    cpu_seconds,
    in_turn,
    print_table,
    timed_job,
)
from coded_als import Client
from coded_als.loopback.cluster import Cluster

_FIRST_RELEASE = "4139c67"


@dataclass(frozen=True)
class _Cost:
    """Of one job."""

    master: float
    worker: float
    round_bytes: float

    @property
    def seconds(self) -> float:
        return self.master + self.worker


def measure(setup: Setup) -> Iterator[Figure]:
    with ExitStack() as stack:
        jobs = {str(workers): _start(stack, setup, workers) for workers in (4, 16)}
        with as_release(_FIRST_RELEASE, setup):
            jobs[f"16, {_FIRST_RELEASE}"] = _start(stack, setup, 16)
        costs = {
            name: in_turn(min(setup.repeats, 3), *(partial(job, name) for job in jobs.values()))
            for name in OBJECTIVES
        }

    rows = [
        [name, workers, f"{master:.2f}", f"{worker:.2f}", f"{round_bytes / 1e6:.0f}"]
        for name in OBJECTIVES
        for workers, turns in zip(jobs, costs[name], strict=True)
        for master, worker, round_bytes in [np.median([astuple(cost) for cost in turns], axis=0)]
    ]
    print_table(["objective", "W", "master (s)", "busiest worker (s)", "MB in rounds"], rows)
    for name, (few, many, released) in costs.items():
        gain, least = _ratio("seconds", few, many), 1.5 if name == "full" else 2
        yield Figure(f"`{name}`: time at W = 4 / at 16", gain, at_least=least)
        yield Figure(f"`{name}`: master's CPU at 16 / at 4", _ratio("master", many, few), 1.25)
        yield Figure(f"`{name}`: its bytes at 16 / at 4", _ratio("round_bytes", many, few), 1.25)
        yield Figure(
            f"`{name}`: its CPU at 16 / the release's", _ratio("master", many, released), 0.33
        )


def _ratio(field: str, above: list[_Cost], below: list[_Cost]) -> float:
    turns = zip(above, below, strict=True)
    return float(np.median([getattr(a, field) / getattr(b, field) for a, b in turns]))


def _start(stack: ExitStack, setup: Setup, workers: int) -> Callable[[str], _Cost]:
    """Start a cluster with the ratings, and return a function that runs a job of an objective."""
    cluster = stack.enter_context(Cluster(workers, settings={"THREADS": 1}))
    client = stack.enter_context(Client(cluster.url))
    # The first release takes no file name.
    dataset = client.upload(setup.ratings_file(MOVIELENS_20M), file_name=None)

    def run(objective: str) -> _Cost:
        before = cpu_seconds(cluster)
        _, job = timed_job(client, dataset, objective=objective, **EIGHT_ITERATIONS)
        master, *others = np.subtract(cpu_seconds(cluster), before)
        client.delete_model(job.model or "")
        rounds = client.rounds(job)
        return _Cost(master, max(others), sum(r.bytes_sent + r.bytes_received for r in rounds))

    return run
