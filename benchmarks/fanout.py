"""A tiny round at W = 50, against sending as many bytes to fifty bare echo servers."""

import asyncio
import statistics
import time
from collections.abc import Iterator

import httpx
import numpy as np
import uvloop

from benchmarks.harness import Figure, Setup, in_turn, ratio, timed_job
from coded_als import Client
from coded_als.loopback.cluster import Cluster
from master_service.cluster.link import CancellableTransport

_WORKERS, _ROUNDS = 50, 60
_H, _STRAGGLERS = 6, 9  # any 41 answers decode; left to itself, the planner would ask fewer workers


def measure(setup: Setup) -> Iterator[Figure]:
    with Cluster(_WORKERS) as cluster, Client(cluster.url) as client:
        echoes = [cluster.add_service("benchmarks.echo", 0) for _ in range(_WORKERS)]
        for echo in echoes:
            echo.start()
        dataset = client.upload(np.random.default_rng(0).standard_normal((120, 100)))

        def rounds() -> float:
            """From one round's start to the next, so with encoding, checking and recording."""
            options = {"rank": 2, "solver": "als", "tolerance": 0, "max_iterations": _ROUNDS}
            job = timed_job(client, dataset, h=_H, stragglers=_STRAGGLERS, **options)[1]
            assert job.plan
            assert (job.plan.workers, job.plan.threshold) == (_WORKERS, _WORKERS - _STRAGGLERS)
            return float(np.median(np.diff([record.started for record in client.rounds(job)])))

        async def fan_out() -> float:
            """Through the transport alone, and awaiting as many answers, as a round does."""
            times, transport = [], CancellableTransport()
            urls = [httpx.URL(f"http://{echo.address}/") for echo in echoes]

            async def ask(url: httpx.URL) -> None:
                request = httpx.Request("POST", url, content=bytes(1000))
                await (await transport.handle_async_request(request)).aread()

            async with transport, asyncio.timeout(300):
                for _ in range(_ROUNDS):
                    started = time.perf_counter()
                    waiting = {asyncio.create_task(ask(url)) for url in urls}
                    while len(waiting) > _STRAGGLERS:
                        done, waiting = await asyncio.wait(
                            waiting, return_when=asyncio.FIRST_COMPLETED
                        )
                        await asyncio.gather(*done)
                    for straggler in waiting:
                        straggler.cancel()
                    times.append(time.perf_counter() - started)
            return statistics.median(times)

        ours, bare = in_turn(setup.repeats, rounds, lambda: uvloop.run(fan_out()))
        yield ratio(f"a tiny round at W = 50, s = {_STRAGGLERS} / echo fan-out", ours, bare)
