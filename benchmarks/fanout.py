"""A tiny round at W = 50, against sending as many bytes to fifty bare echo servers."""

import asyncio
import statistics
import time
from collections.abc import Callable, Coroutine, Iterator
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

        async def fan_out(stragglers: int) -> float:
            """Through the transport alone, and awaiting as many answers, as a round does."""
            times, transport = [], cancellable_transport()
            urls = [httpx.URL(f"http://{echo.address}/") for echo in echoes]

            async def ask(url: httpx.URL) -> None:
                request = httpx.Request("POST", url, content=bytes(1000))
                await (await transport.handle_async_request(request)).aread()

            async with transport, asyncio.timeout(300):
                for _ in range(_ROUNDS):
                    started = time.perf_counter()
                    waiting = {asyncio.create_task(ask(url)) for url in urls}
                    while len(waiting) > stragglers:
                        done, waiting = await asyncio.wait(
                            waiting, return_when=asyncio.FIRST_COMPLETED
                        )
                        await asyncio.gather(*done)
                    for straggler in waiting:
                        straggler.cancel()
                    times.append(time.perf_counter() - started)
            return statistics.median(times)

        for stragglers in (10, 0):
            ours, bare = in_turn(
                setup.repeats, partial(rounds, stragglers), partial(_run, fan_out, stragglers)
            )
            yield ratio(f"a tiny round at W = 50, s = {stragglers} / echo fan-out", ours, bare)


def _run(work: Callable[[int], Coroutine[None, None, float]], stragglers: int) -> float:
    return uvloop.run(work(stragglers))
