"""What a shop's controls cost: a request with a boost and a cap, an experiment, and an audience."""

import statistics
import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from benchmarks.harness import Figure, Setup, in_turn
from benchmarks.load import wrk
from benchmarks.watch import Watch
from coded_als import Client
from coded_als.loopback.cluster import Cluster

_CONTROLS = {"boost": [{"where": {"brand": 3}, "by": 1.5}], "at_most": {"brand": 2}}
_USERS, _BUDGET = 1_000_000, 2**30


def measure(setup: Setup) -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    with Cluster(1, settings={"THREADS": 1}) as cluster, Client(cluster.url) as client:
        model = client.fit(setup.ratings_file(), name="shop", rank=64, max_iterations=3)
        cells = ({"item": item, "brand": n % 20} for n, item in enumerate(model.item_ids[:5000]))
        client.update_items("shop", cells)
        client.name_model("tried", "shop")
        client.start_experiment("tried", client.refresh("shop", candidate="other").model or "")
        plain = [{"users": [user]} for user in model.user_ids.tolist()]
        asked = ("shop", plain), ("shop", [body | _CONTROLS for body in plain]), ("tried", plain)
        runs = (
            partial(wrk, f"{cluster.url}/v1/models/{n}/recommend", bodies) for n, bodies in asked
        )
        usual, *others = ([load.rate for load in own] for own in in_turn(setup.repeats, *runs))
    for what, rates in zip(("a boost and `at_most`", "an experiment"), others, strict=True):
        value = statistics.median(np.divide(rates, usual))
        detail = f"{statistics.median(rates):.0f} against {statistics.median(usual):.0f} a second"
        yield Figure(f"requests with {what} / plain", value, at_least=0.8, detail=detail)
    yield from _audiences(setup)


def _audiences(setup: Setup) -> Iterator[Figure]:
    random, settings = np.random.default_rng(0), {"DATA_DIR": setup.scratch / f"{time.time_ns()}"}
    items = (5000 * random.random(5 * _USERS) ** 3).astype(int)
    log = pl.DataFrame({"user": np.arange(len(items)) % _USERS, "item": items})
    with Cluster(1, settings=settings) as cluster, Client(cluster.url) as client:
        client.upload(log, name="factors")
        client.train("factors", name="factors", rank=64, max_iterations=3)
        client.train("factors", name="learnt", learn={})
    with (
        Cluster(0, settings={**settings, "MEMORY_BUDGET": _BUDGET}) as cluster,
        Client(cluster.url) as client,
    ):
        for name in ("factors", "learnt"):
            client.recommend(name, "0")
            with Watch(cluster) as watch:
                started = time.perf_counter()
                client.audience(name, "7", 10_000)
                seconds = time.perf_counter() - started
            what = f"an audience among a million users, {name}: peak memory / a budget of 1 GiB"
            yield Figure(what, watch.anonymous / _BUDGET, at_most=1, detail=f"{seconds:.2f} s")
