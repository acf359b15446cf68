"""Serving behind a shop, under wrk's load: a replica's answers, and the master's events."""

import os
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import httpx
import numpy as np
import polars as pl
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.harness import Figure, Setup, in_turn, process_of
from benchmarks.load import on_core, under_quota, wrk
from coded_als import Client, CodedALSError, Model
from coded_als.loopback.cluster import Cluster, Service

_JOB: dict[str, Any] = {"objective": "implicit", "rank": 64, "max_iterations": 3}
_QUOTA = 0.4  # cores for each serving process, so that two of them and wrk fit on two cores
_MANY_ITEMS = 1_000_000


def measure(setup: Setup) -> Iterator[Figure]:
    with Cluster(2, settings={"THREADS": 1}) as cluster, Client(cluster.url) as client:
        model = client.fit(setup.ratings_file(), name="shop", **_JOB)
        cells = ({"item": item, "price": n % 100} for n, item in enumerate(model.item_ids[:5000]))
        client.update_items("shop", cells)
        buyers, users = (model.user_ids[half::2].tolist() for half in (0, 1))
        bought = np.random.default_rng(0).choice(model.item_ids, len(buyers))
        events = [{"user": user, "item": item} for user, item in zip(buyers, bought, strict=True)]
        client.send_events("shop", events[:5000])
        plain = [{"users": [user]} for user in users]
        with _replica(cluster, setup, 1) as one:
            yield from _rates(one, model, plain, buyers[:5000], setup.repeats)
            yield _beside_work(one, cluster, client, plain, setup.repeats)
            with _replica(cluster, setup, 2) as two:
                yield _two_processes(one, two, plain, setup.repeats)
            singly = [{"events": [event | {"id": "ID"}]} for event in events]
            rates, empty = in_turn(
                setup.repeats,
                lambda: wrk(f"{cluster.url}/v1/datasets/shop/events", singly).rate,
                lambda: wrk(_empty_route(one)).rate,
            )
        yield _of("events a second, singly from 16 clients / an empty route", rates, empty, 0.25)
        yield _among_many(cluster, client, setup)


def _rates(
    replica: Service, model: Model, plain: list[Any], buyers: list[str], repeats: int
) -> Iterator[Figure]:
    excluded = model.item_ids[:: len(model.item_ids) // 100][:100].tolist()
    kinds = {
        "100 excluded items": [body | {"exclude": excluded} for body in plain],
        "a filter": [body | {"where": {"price": {"lt": 50}}} for body in plain],
        "new events": [{"users": [user]} for user in buyers],
    }
    with Client(replica.address) as client:  # the first request after an event makes the fit
        first, later = (_seconds(partial(client.recommend, "shop", buyers, 1)) for _ in range(2))
    runs = [partial(wrk, _route(replica), bodies) for bodies in (plain, *kinds.values())]
    loads = in_turn(repeats, partial(wrk, _empty_route(replica)), *runs)
    empty, usual, *others = ([load.rate for load in each] for each in loads)
    yield _of("one user's top 10, requests a second / an empty route", usual, empty, 0.5)
    for kind, rates in zip(kinds, others, strict=True):
        yield _of(f"with {kind} / plain", rates, usual, 0.75)
    yield Figure("the one fit after a user's event, in ms", 1000 * (first - later) / len(buyers))


def _beside_work(
    replica: Service, cluster: Cluster, client: Client, plain: list[Any], repeats: int
) -> Figure:
    def train() -> None:
        client.delete_model(client.succeeded(client.submit("shop", **_JOB)).model or "")

    def export() -> None:
        httpx.get(f"{cluster.url}/v1/models/shop/export", trust_env=False, timeout=60).read()

    def busy() -> float:
        with _again_and_again(train), _again_and_again(export):
            return idle()

    def idle() -> float:
        return wrk(_route(replica), plain, clients=4, seconds=4, core=0).p99

    # The replica and wrk have one core. The master, its workers and their client have the other.
    others = [psutil.Process(), *map(process_of, (cluster.master, *cluster.workers))]
    with on_core([process_of(replica), *process_of(replica).children()], 0), on_core(others, 1):
        beside, alone = in_turn(repeats, busy, idle)
    what = "99th percentile while the master trains and exports / idle"
    return _of(what, [1000 * s for s in beside], [1000 * s for s in alone], at_most=1.3, unit=" ms")


def _two_processes(one: Service, two: Service, plain: list[Any], repeats: int) -> Figure:
    with ExitStack() as stack:
        for process in (*process_of(one).children(), *process_of(two).children()):
            stack.enter_context(under_quota(process, _QUOTA))
        runs = (partial(wrk, _route(each), plain, clients=32) for each in (two, one))
        both, single = ([load.rate for load in each] for each in in_turn(repeats, *runs))
    return _of(f"two processes / one, each with {_QUOTA} cores", both, single, 1.7)


def _among_many(cluster: Cluster, client: Client, setup: Setup) -> Figure:
    items = np.arange(3 * _MANY_ITEMS) % _MANY_ITEMS
    users = np.random.default_rng(0).integers(20_000, size=len(items))
    wide = client.fit(pl.DataFrame({"user": users, "item": items}).unique(), name="wide", **_JOB)

    def bare() -> None:
        scores = wide.item_factors @ wide.user_factors[7]
        best = np.argpartition(scores, -10)[-10:]
        best[np.argsort(-scores[best])]

    with _replica(cluster, setup, 1) as replica, threadpool_limits(1):
        url, bodies = _route(replica, "wide"), [{"users": [user]} for user in wide.user_ids[:100]]
        served, parts = in_turn(
            setup.repeats,
            lambda: 1000 / wrk(url, bodies, clients=1).rate,
            lambda: 1000 * statistics.mean(_seconds(bare) for _ in range(100)),
        )
    what = f"one request among {len(wide.item_ids):,} items / the bare product and top-n"
    return _of(what, served, parts, at_most=1.3, unit=" ms")


@contextmanager
def _replica(cluster: Cluster, setup: Setup, processes: int) -> Iterator[Service]:
    replica = cluster.add_service("serving_service", 0)
    folder = setup.scratch / f"replica-{replica.port}"
    settings = {"URL": cluster.url, "DATA_DIR": folder, "PROCESSES": processes, "THREADS": 1}
    variables = {f"CODED_ALS_{name}": str(value) for name, value in settings.items()}
    # Not by `start`, whose inherited socket the processes would have to share.
    replica.stop()
    line = [sys.executable, "-m", "coded_als", "serve", "--port", str(replica.port)]
    replica.process = subprocess.Popen(
        line, env=os.environ | variables, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        for _ in range(300):
            with suppress(CodedALSError), Client(replica.address) as client:
                client.recommend("shop", "nobody")
                break
            time.sleep(0.2)
        time.sleep(1)  # for the other processes
        yield replica
    finally:
        replica.stop(10)


@contextmanager
def _again_and_again(work: Callable[[], None]) -> Iterator[None]:
    is_over = threading.Event()

    def repeat() -> None:
        while not is_over.is_set():
            work()

    with ThreadPoolExecutor(1) as pool:
        repeating = pool.submit(repeat)
        try:
            yield
        finally:
            is_over.set()
        repeating.result()


def _empty_route(replica: Service) -> str:
    """Return the cheapest route that any service has."""
    return f"http://{replica.address}/readyz"


def _route(replica: Service, name: str = "shop") -> str:
    return f"http://{replica.address}/v1/models/{name}/recommend"


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _of(
    what: str,
    ours: Sequence[float],
    theirs: Sequence[float],
    at_least: float | None = None,
    *,
    at_most: float | None = None,
    unit: str = "",
) -> Figure:
    value = statistics.median(a / b for a, b in zip(ours, theirs, strict=True))
    detail = " against ".join(f"{statistics.median(each):.5g}{unit}" for each in (ours, theirs))
    return Figure(what, value, at_most, at_least, detail)
