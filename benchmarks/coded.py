"""A coded job on 16 workers against one core, by the master's CPU time plus the busiest worker's.

That sum gives no credit for overlap: see `quotas`. It is measured on later jobs on the same
dataset, whose shares the workers have kept. The loss must be the same on both sides.
"""

import statistics
from collections.abc import Iterator

from benchmarks.alone import cost_alone
from benchmarks.harness import (
    FEW_ITEMS,
    MANY_ITEMS,
    MOVIELENS_1M,
    MOVIELENS_20M,
    SIX_ITERATIONS,
    Figure,
    Setup,
    cpu_of_job,
)
from coded_als import Client
from coded_als.loopback.cluster import Cluster

_SIZES = [(MOVIELENS_1M, None), (MOVIELENS_20M, None), (FEW_ITEMS, 5), (MANY_ITEMS, 2.5)]
CODED = SIX_ITERATIONS | {"scheme": "coded"}


def measure(setup: Setup) -> Iterator[Figure]:
    for size, least in _SIZES:
        path, turns = setup.ratings_file(size), []
        with Cluster(16, settings={"THREADS": 1}) as cluster, Client(cluster.url) as client:
            dataset = client.upload(path)
            cpu_of_job(cluster, client, dataset, **CODED | {"max_iterations": 1})
            for _ in range(min(setup.repeats, 3)):
                master, worker, job = cpu_of_job(cluster, client, dataset, **CODED)
                one = cost_alone(path, SIX_ITERATIONS)
                if not job.plan or abs((job.loss or 0) / one.loss - 1) > 1e-5:
                    raise RuntimeError(f"the losses differ: {job.loss} and {one.loss}")
                detail = f"{one.cpu:.1f} / ({master:.1f} + {worker:.1f}) s; {job.plan.reason}"
                turns.append((one.cpu / (master + worker), detail))
        value, detail = statistics.median_low(turns)
        what = "{entries:,} ratings of {items:,} items: one core / the cluster".format(**size)
        print(what, value, detail, flush=True)
        yield Figure(what, value, at_least=least, detail=detail)
