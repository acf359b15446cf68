"""A tiny round at W = 50, against sending as many bytes to fifty bare echo servers."""

import asyncio
import statistics
import time
from collections.abc import Iterator
from functools import partial

import httpx
import numpy as np
import uvloop

from benchmarks.harness import Figure, Setup, in_turn, ratio, timed_job
from coded_als import Client
from coded_als.internal.processes import Cluster
from master_service.cluster.transport.http import cancellable_transport

_WORKERS, _ROUNDS = 50, 60


def measure(setup: Setup) -> Iterator[Figure]:
    with Cluster(_WORKERS) as cluster, Client(cluster.url) as client:
        echoes = [cluster.add_service("benchmarks.echo", 0) for _ in range(_WORKERS)]
        for echo in echoes:
            echo.start()
        dataset = client.upload(np.random.default_rng(0).standard_normal((120, 100)))

        def rounds(stragglers: int) -> float:
            """From one round's start to the next, so with encoding, checking and recording."""
            options = {"rank": 2, "solver": "als", "tolerance": 0, "max_iterations": _ROUNDS}
            job = timed_job(client, dataset, stragglers=stragglers, **options)[1]
            return float(np.median(np.diff([record.started for record in client.rounds(job)])))

        async def fan_out() -> float:
            times, body = [], bytes(1000)
            http = httpx.AsyncClient(transport=cancellable_transport(), timeout=None)
            async with http, asyncio.timeout(300):
                for _ in range(_ROUNDS):
                    started = time.perf_counter()
                    await asyncio.gather(
                        *(http.post(f"http://{e.address}/", content=body) for e in echoes)
                    )
                    times.append(time.perf_counter() - started)
            return statistics.median(times)

        bare, all_awaited, cancelling = in_turn(
            setup.repeats, lambda: uvloop.run(fan_out()), partial(rounds, 0), partial(rounds, 10)
        )
    yield ratio("a tiny round at W = 50, s = 10 / echo fan-out", cancelling, bare, at_most=1.5)
    yield ratio("the same with s = 0", all_awaited, bare, at_most=1.5)
