"""`learn` on many events: 100 million against 10 million, and 16 workers against one core.

The logs repeat 10 million generated events for new users, with the items renumbered each time. The
events' times are random, over a year.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.alone import cost_alone
from benchmarks.harness import Figure, Setup, cpu_of_job, ratio
from coded_als import Client
from coded_als.data.parquet import write_frames
from coded_als.data.synthetic import generate
from coded_als.loopback.cluster import Cluster

_USERS, _ITEMS, _EVENTS = 33_333, 18_000, 10_000_000
_JOB: dict[str, object] = {"learn": {}}


def measure(setup: Setup) -> Iterator[Figure]:
    few, many = (cost_alone(events_file(setup, copies), _JOB) for copies in (1, 10))
    yield ratio("time: 100 million events / 10 million", [many.cpu], [few.cpu], at_most=12)
    detail = f"{many.peak_bytes / 2**30:.1f} GiB against {few.peak_bytes / 2**30:.1f}"
    yield Figure("memory, likewise", many.peak_bytes / few.peak_bytes, 12, detail=detail)
    one = cost_alone(path := events_file(setup, 6), _JOB).cpu
    with Cluster(16, settings={"THREADS": 1}) as cluster, Client(cluster.url) as client:
        master, worker, _ = cpu_of_job(cluster, client, client.upload(path), **_JOB)
    what, detail = (
        "60 million: one core / the cluster",
        f"{one:.0f} / ({master:.0f} + {worker:.0f}) s",
    )
    yield Figure(what, one / (master + worker), at_least=4, detail=detail)


def events_file(setup: Setup, copies: int) -> Path:
    path, random = setup.scratch / f"events-{copies}.parquet", np.random.default_rng(0)
    if not path.exists():
        first = generate(_USERS, _ITEMS, _EVENTS)
        columns = (
            {
                "user": first.users + copy * _USERS,
                "item": (first.items + copy) % _ITEMS,
                "time": random.integers(1_700_000_000, 1_731_536_000, _EVENTS),
            }
            for copy in range(copies)
        )
        with path.open("wb") as file:
            write_frames(map(pl.DataFrame, columns), file)
    return path
