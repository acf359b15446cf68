"""The planner's predicted times against measured ones, and its choice against every scheme."""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import (
    EIGHT_ITERATIONS,
    MOVIELENS_1M,
    MOVIELENS_2M,
    MOVIELENS_20M,
    Figure,
    Setup,
    print_table,
    timed_job,
)
from coded_als import Client, api, local_cluster

_NARROW = {"users": 200_000, "items": 480, "entries": 3_000_000}
_SCHEMES: dict[str, dict[str, Any]] = {
    "auto": {},
    "coded": {"scheme": "coded"},
    "replicated": {"scheme": "replicated"},
}
_PER_ROW: dict[str, dict[str, Any]] = {
    name: {"objective": name} for name in ("implicit", "explicit")
}


def measure(setup: Setup) -> Iterator[Figure]:
    sizes = MOVIELENS_1M, MOVIELENS_2M, _NARROW, MOVIELENS_20M
    data: dict[str, Any] = {
        "{users:,} × {items:,}, {entries:,}".format(**s): setup.ratings_file(s) for s in sizes
    }
    data["dense 2,400 × 1,500"] = np.random.default_rng(0).standard_normal((2400, 1500))
    if gowalla := setup.public("gowalla/train.npz"):
        data["Gowalla"] = gowalla
    rows, errors, regrets = [], {}, {}
    with local_cluster(7) as url, Client(url) as client:
        for name, source in data.items():
            dataset, seconds = client.upload(source), {}
            for kind, options in (_SCHEMES | _PER_ROW).items():
                plan, seconds[kind] = _later_jobs(client, dataset, options, min(setup.repeats, 3))
                errors[f"{name}, {kind}"] = (plan.predicted_seconds or 0) / seconds[kind]
                rows.append(
                    [
                        name,
                        kind,
                        plan.code or plan.scheme,
                        f"{seconds[kind]:.2f}",
                        plan.predicted_seconds,
                    ]
                )
            regrets[name] = seconds["auto"] / min(seconds[kind] for kind in _SCHEMES)
            client.delete_dataset(dataset)
    print_table(["data", "job", "plan", "seconds", "predicted"], rows)
    low, high, worst = (
        min(errors, key=errors.__getitem__),
        max(errors, key=errors.__getitem__),
        max(regrets, key=regrets.__getitem__),
    )
    yield Figure("predicted / measured, at the least", errors[low], at_least=0.5, detail=low)
    yield Figure("predicted / measured, at the most", errors[high], at_most=2, detail=high)
    yield Figure("`auto` / the fastest scheme, at worst", regrets[worst], at_most=1.3, detail=worst)


def _later_jobs(
    client: Client, dataset: api.Dataset, options: dict[str, Any], repeats: int
) -> tuple[api.Plan, float]:
    """Return the plan and the median time of jobs whose shares a first one has loaded."""
    jobs = [timed_job(client, dataset, **EIGHT_ITERATIONS | options)[1] for _ in range(repeats + 1)]
    for job in jobs:
        client.delete_model(job.model or "")
    assert jobs[-1].plan
    return jobs[-1].plan, statistics.median(job.seconds["total"] for job in jobs[1:])
