"""A small job beside a large one, and a filtered request against a plain one."""

import time
from collections.abc import Iterator
from typing import Any

import httpx

from benchmarks.harness import MOVIELENS_20M, Figure, Setup, in_turn, ratio, timed_job
from coded_als import Client, local_cluster
from coded_als.data.synthetic import GENRES

_WIDE = {"users": 4000, "items": 50_016, "entries": 2_000_000}
_LARGE: dict[str, Any] = {
    "objective": "implicit",
    "rank": 64,
    "tolerance": 0,
    "max_iterations": 10_000,
}
_REQUESTS = 300


def measure(setup: Setup) -> Iterator[Figure]:
    with local_cluster(7) as url, Client(url) as client:
        small, large = (
            client.upload(file)
            for file in (setup.ratings_file(), setup.ratings_file(MOVIELENS_20M))
        )

        def beside() -> float:
            other = client.submit(large, **_LARGE)
            while client.job(other).iteration < 1:
                time.sleep(0.2)
            seconds, _ = timed_job(client, small)
            client.cancel(other)
            return seconds

        together, alone = in_turn(setup.repeats, beside, lambda: timed_job(client, small)[0])
        yield ratio("a job on 1M ratings beside one on 20M / alone", together, alone, at_most=3)

        rows = (f"{n},Film {n},genre {n % GENRES}|other\n" for n in range(_WIDE["items"]))
        table = ("item,title,genres\n" + "".join(rows)).encode()
        dataset = client.upload(setup.ratings_file(_WIDE), items=table)
        client.succeeded(client.submit(dataset, rank=64, max_iterations=2, name="wide"))
        with httpx.Client(base_url=url, trust_env=False) as http:

            def requests(is_filtered: bool) -> float:
                started = time.perf_counter()
                for number in range(_REQUESTS):
                    where = {"genres": f"genre {number % GENRES}"} if is_filtered else None
                    body = {"users": [number], "where": where}
                    http.post("/v1/models/wide/recommend", json=body).raise_for_status()
                return (time.perf_counter() - started) / _REQUESTS

            filtered, plain = in_turn(
                setup.repeats, lambda: requests(True), lambda: requests(False)
            )
    what = f"a request for one of {GENRES} genres, {dataset.items:,} items / a plain one"
    yield ratio(what, filtered, plain, at_most=1.5)
