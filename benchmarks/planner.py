"""The planner's predicted times against measured ones, and its choice against every scheme."""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import (
    EIGHT_ITERATIONS,
    MOVIELENS_1M,
    MOVIELENS_2M,
    MOVIELENS_20M,
    Figure,
    Setup,
    in_turn,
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
            warm = {
                f"{each}, warm": _refresh(client, dataset, each) for each in ("full", "implicit")
            }
            for kinds in (_SCHEMES, _PER_ROW, warm):
                timed = _later_jobs(client, dataset, kinds, min(setup.repeats, 3))
                for kind, (plan, seconds[kind]) in timed.items():
                    predicted, scheme = plan.predicted_seconds or 0, plan.code or plan.scheme
                    errors[f"{name}, {kind}"] = predicted / seconds[kind]
                    rows.append([name, kind, scheme, f"{seconds[kind]:.2f}", predicted])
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


def _refresh(client: Client, dataset: api.Dataset, objective: str) -> dict[str, Any]:
    """Return the options of a job that goes on from a model of all but 2% of the entries."""
    options = {"objective": objective, "rank": 64}
    return options | {"initial_model": timed_job(client, dataset, holdout=0.02, **options)[1].model}


def _later_jobs(
    client: Client, dataset: api.Dataset, kinds: dict[str, dict[str, Any]], repeats: int
) -> dict[str, tuple[api.Plan, float]]:
    """Return each kind's last plan and its median time, once a first job has loaded the shares."""
    plans = {}

    def run(kind: str) -> float:
        schedule = {} if "initial_model" in kinds[kind] else EIGHT_ITERATIONS
        _, job = timed_job(client, dataset, **schedule | kinds[kind])
        client.delete_model(job.model or "")
        assert job.plan
        plans[kind] = job.plan
        return job.seconds["total"]

    times = in_turn(repeats, *(partial(run, kind) for kind in kinds))
    return {
        kind: (plans[kind], statistics.median(own)) for kind, own in zip(kinds, times, strict=True)
    }
