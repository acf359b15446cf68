"""Thousands of rounds with cancellations and a frozen worker, at W = 7, s = 2."""

import statistics
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Figure, Setup, frozen, process_of
from coded_als import Client
from coded_als.loopback.cluster import Cluster


def measure(_: Setup) -> Iterator[Figure]:
    with Cluster(7) as cluster, Client(cluster.url) as client, frozen(cluster.workers[:1]):
        master = process_of(cluster.master)
        processes = [master, *map(process_of, cluster.workers)]
        dataset = client.upload(np.random.default_rng(0).standard_normal((300, 200)))
        job = client.submit(dataset, rank=8, solver="als", tolerance=0, max_iterations=10**5)

        def usage_at(rounds: int) -> tuple[float, int]:
            while (latest := client.job(job)).rounds < rounds and not latest.ended:
                time.sleep(0.1)
            memory = sum(process.memory_info().rss for process in processes) / 2**20
            return memory, sum(process.num_fds() for process in processes)

        early, late = usage_at(300), usage_at(2300)
        rounds = client.rounds(job)
        first, last = (
            statistics.median(np.diff([each.started for each in rounds[start : start + 300]]))
            for start in (0, 2000)
        )
        cancelled = sum(a.outcome == "cancelled" for each in rounds for a in each.answers)
        detail = f"{1e3 * last:.1f} ms against {1e3 * first:.1f} ms; {cancelled} cancelled"
        yield Figure("rounds 2,001 to 2,300 / the first 300", last / first, 1.15, detail=detail)
        detail = f"{late[0]:.0f} MiB against {early[0]:.0f} MiB"
        yield Figure("memory after 2,000 more rounds", late[0] / early[0], 1.05, detail=detail)
        detail = f"{late[1]} against {early[1]}"
        yield Figure("open files and sockets, likewise", late[1] / early[1], 1.1, detail=detail)

        started = time.perf_counter()
        cluster.master.stop(grace=30)
        yield Figure("seconds from SIGTERM to the master's exit", time.perf_counter() - started, 3)
