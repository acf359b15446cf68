"""Recommending: for all users against `implicit`, and one request against its bare parts."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import httpx
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Figure, Setup, in_turn, ratio
from benchmarks.peers import fit_implicit, with_factors
from benchmarks.split import Split
from coded_als import Client, local_cluster

_WIDE = {"users": 4000, "items": 50_016, "entries": 2_000_000}
_JOB: dict[str, Any] = {"objective": "implicit", "rank": 64, "max_iterations": 3}


def measure(setup: Setup) -> Iterator[Figure]:
    split = Split(setup.ratings_file())
    with local_cluster(2) as url, Client(url) as client:
        model = client.fit(split.train, **_JOB)
        matrix = split.matrix(model)
        peer = fit_implicit(matrix, model.options, 3)[1]
        model, users = with_factors(model, peer), np.arange(matrix.shape[0])

        def theirs(threads: int) -> float:
            with threadpool_limits(threads, "blas"):
                return _seconds(lambda: peer.recommend(users, matrix, N=10))

        ours, *settings = in_turn(
            setup.repeats,
            lambda: _seconds(lambda: model.recommend_many(model.user_ids.tolist())),
            lambda: theirs(1),
            lambda: theirs(peer.num_threads or 2),
        )
        agree = np.mean(
            [found.items for found in model.recommend_many(model.user_ids.tolist())]
            == model.item_ids[peer.recommend(users, matrix, N=10)[0]]
        )
        best = min(settings, key=statistics.median)
        yield ratio(
            "all users / `implicit`'s batch call",
            ours,
            best,
            at_most=1,
            detail=f"{agree:.2%} agree",
        )

        dataset = client.upload(setup.ratings_file(_WIDE))
        stored = client.wait(client.submit(dataset, **_JOB)).model or ""
        wide = client.download(stored)
        with httpx.Client(base_url=url, trust_env=False) as http:

            def bare() -> None:
                scores = wide.item_factors @ wide.user_factors[7]
                best = np.argpartition(scores, -10)[-10:]
                best[np.argsort(-scores[best])]
                http.get("/healthz")

            def request() -> None:
                http.post(f"/v1/models/{stored}/recommend", json={"users": [7]}).raise_for_status()

            one, parts = in_turn(
                setup.repeats, lambda: _seconds(request, 300), lambda: _seconds(bare, 300)
            )
    what = f"one request, {dataset.items:,} items / product, top-n and an empty request"
    yield ratio(what, one, parts, at_most=2)


def _seconds(work: Callable[[], object], times: int = 1) -> float:
    started = time.perf_counter()
    for _ in range(times):
        work()
    return (time.perf_counter() - started) / times
