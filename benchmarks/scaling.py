"""Wall time on 2 to 16 workers, in containers that each have a tenth of a core.

Seventeen such containers fit two cores without competing, so they behave as slow machines of their
own would. A frozen one frees nothing for the others. The sizes take turns, so that the machine's
drift hits all alike: first the three smaller clusters at once, which are seventeen containers too,
and then the largest.
"""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from benchmarks.containers import Containers, containers, throttled
from benchmarks.harness import (
    EIGHT_ITERATIONS,
    MOVIELENS_20M,
    Figure,
    Setup,
    in_turn,
    print_table,
    ratio,
    timed_job,
)
from benchmarks.plots import plot
from coded_als import api

_SIZES, _QUOTA, _FROZEN = [2, 4, 8, 16], 0.1, 4
# Eight rounds each: an iteration that is solved row by row has two.
_JOBS: dict[str, dict[str, Any]] = {
    "full": {},
    "implicit": {"objective": "implicit", "max_iterations": 4},
    "explicit": {"objective": "explicit", "max_iterations": 4},
    "tune": {"objective": "full", "tune": {"trials": 2}, "max_iterations": 4},
}


@dataclass(frozen=True)
class _Run:
    """One job under the quotas."""

    seconds: float
    master_share: float  # of that time, in which the master was using its quota
    master_bytes: int
    plan: api.Plan


def measure(setup: Setup) -> Iterator[Figure]:
    with containers(_SIZES) as clusters:
        results = {name: _runs(setup, clusters, name) for name in _JOBS}
    medians = {
        (name, workers): sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
        for name, (turns, _) in results.items()
        for workers, runs in turns.items()
    }
    _report(medians)

    for name, (turns, hurt) in results.items():
        times = {workers: [run.seconds for run in runs] for workers, runs in turns.items()}
        for few, many in itertools.pairwise(_SIZES):
            yield ratio(f"`{name}`: W = {many} / W = {few}", times[many], times[few], at_most=1)
        if "tune" in _JOBS[name]:  # its plan is that of its last training
            continue
        errors = [
            (run.plan.predicted_seconds or 0) / run.seconds
            for run in (medians[name, workers] for workers in _SIZES)
        ]
        worst = max(errors, key=lambda error: max(error, 1 / error))
        yield Figure(f"`{name}`: predicted / measured, at worst", worst, at_most=2, at_least=0.5)
        most = _SIZES[-1]
        healthy, what = medians[name, most], f"`{name}`: {_FROZEN} of {most} frozen / healthy"
        seconds = [run.seconds for run in hurt]
        if healthy.plan.scheme == "coded":
            yield ratio(what, seconds, times[most], at_most=1.1)
        else:
            inevitable = [each * most / (most - _FROZEN) for each in times[most]]
            yield ratio(f"{what}, over W/(W − s)", seconds, inevitable, at_most=1.3)


def _runs(
    setup: Setup, clusters: dict[int, Containers], name: str
) -> tuple[dict[int, list[_Run]], list[_Run]]:
    """Return each size's runs, and those of the largest with frozen workers.

    A first job, at full speed, warms the services up. The quotas can change the plan and so the
    shares, which is why the first turn under them is not counted either.
    """
    options = EIGHT_ITERATIONS | _JOBS[name]
    file, (*smaller, most) = setup.ratings_file(MOVIELENS_20M), _SIZES
    datasets = {size: cluster.client.upload(file) for size, cluster in clusters.items()}

    def run(size: int, **more: str) -> _Run:
        return _run(clusters[size], datasets[size], options | more)

    asked = {field: value for field, value in options.items() if field != "tune"}
    with throttled(clusters.values(), _QUOTA):
        plans = {n: clusters[n].client.plan(dataset=datasets[n].id, **asked).plan for n in _SIZES}
    for size, plan in plans.items():
        run(size, scheme=plan.scheme)
    with throttled(clusters.values(), _QUOTA), ThreadPoolExecutor(len(smaller)) as together:
        [turns] = in_turn(min(setup.repeats, 3), lambda: [*together.map(run, smaller), run(most)])
        with clusters[most].frozen(_FROZEN):
            hurt = [] if "tune" in options else [run(most) for _ in turns]
    print(name, [round(run.seconds, 1) for run in [*turns[-1], *hurt]], flush=True)  # it takes long
    for size, cluster in clusters.items():
        cluster.client.delete_dataset(datasets[size])
    return dict(zip(_SIZES, map(list, zip(*turns, strict=True)), strict=True)), hurt


def _run(cluster: Containers, dataset: api.Dataset, options: dict[str, Any]) -> _Run:
    before = cluster.master_usage()
    seconds, job = timed_job(cluster.client, dataset, **options)
    after = cluster.master_usage()
    cluster.client.delete_model(job.model or "")
    assert job.plan
    return _Run(seconds, (after[0] - before[0]) / _QUOTA / seconds, after[1] - before[1], job.plan)


def _report(runs: dict[tuple[str, int], _Run]) -> None:
    rows = [
        [
            name,
            workers,
            run.plan.code or run.plan.scheme,
            f"{run.seconds:.1f}",
            f"{run.plan.predicted_seconds:.1f}",
            f"{run.master_share:.0%}",
            f"{run.master_bytes / 1e6:.0f}",
        ]
        for name, workers in itertools.product(_JOBS, _SIZES)
        for run in [runs[name, workers]]
    ]
    print_table(
        ["objective", "W", "plan", "seconds", "predicted", "the master's share", "MB through it"],
        rows,
    )
    common = {
        "xlabel": "workers, with a tenth of a core each",
        "xscale": "log",
        "xticks": _SIZES,
        "xticklabels": _SIZES,
    }
    with plot(
        "scaling",
        {
            "title": "20 million ratings at rank 64",
            "ylabel": "seconds",
            "ylim": (0, None),
            **common,
        },
        {"title": "The master's share of the time", "ylabel": "%", "ylim": (0, 100), **common},
        {"title": "Through the master's network", "ylabel": "MB", "ylim": (0, None), **common},
    ) as panels:
        for name in _JOBS:
            series = [runs[name, workers] for workers in _SIZES]
            figures = [
                (run.seconds, 100 * run.master_share, run.master_bytes / 1e6) for run in series
            ]
            for axes, values in zip(panels, zip(*figures, strict=True), strict=True):
                axes.plot(_SIZES, values, "o-", label=name)
