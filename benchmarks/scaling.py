"""Wall time on 2 to 16 workers, in containers that each have a tenth of a core.

Seventeen such containers fit two cores without competing, so they behave as slow machines of their
own would. A frozen one frees nothing for the others.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.containers import Containers, containers
from benchmarks.harness import (
    EIGHT_ITERATIONS,
    MOVIELENS_20M,
    OBJECTIVES,
    Figure,
    Setup,
    print_table,
    timed_job,
)
from benchmarks.plots import plot
from coded_als import api
from coded_als.internal.objectives import OBJECTIVES as OBJECTIVES_BY_NAME

_SIZES, _QUOTA, _FROZEN = [2, 4, 8, 16], 0.1, 4


@dataclass(frozen=True)
class _Run:
    """One job under the quotas."""

    seconds: float
    master_share: float  # of that time, in which the master was using its quota
    master_bytes: int
    plan: api.Plan


def measure(setup: Setup) -> Iterator[Figure]:
    runs: dict[tuple[str, int], _Run] = {}
    with containers() as cluster:
        cluster.grow_to(_SIZES[0])
        dataset = cluster.client.upload(setup.ratings_file(MOVIELENS_20M))
        for workers in _SIZES:
            cluster.grow_to(workers)
            runs |= {(name, workers): _run(cluster, dataset, name) for name in OBJECTIVES}
        hurt = {name: _run(cluster, dataset, name, _FROZEN) for name in OBJECTIVES}
    _report(runs)

    for name in OBJECTIVES:
        times = [runs[name, workers].seconds for workers in _SIZES]
        worst = max(after / before for before, after in itertools.pairwise(times))
        yield Figure(f"`{name}`: time after a doubling / before, at worst", worst, at_most=1)
        errors = [
            (runs[name, w].plan.predicted_seconds or 0) / runs[name, w].seconds for w in _SIZES
        ]
        worst = max(errors, key=lambda error: max(error, 1 / error))
        yield Figure(f"`{name}`: predicted / measured, at worst", worst, at_most=2, at_least=0.5)
        healthy, most = runs[name, _SIZES[-1]], _SIZES[-1]
        what, detail = (
            f"`{name}`: {_FROZEN} of {most} frozen / healthy",
            f"{hurt[name].seconds:.1f} s",
        )
        if healthy.plan.scheme == "coded":
            yield Figure(what, hurt[name].seconds / healthy.seconds, 1.1, detail=detail)
        else:
            inevitable = healthy.seconds * most / (most - _FROZEN)
            yield Figure(
                f"{what}, over W/(W − s)", hurt[name].seconds / inevitable, 1.3, detail=detail
            )


def _run(cluster: Containers, dataset: api.Dataset, objective: str, frozen: int = 0) -> _Run:
    """Return a second job's figures. The first, at full speed, loads the shares."""
    # Eight rounds each: an iteration that is solved row by row has two.
    iterations = 8 if OBJECTIVES_BY_NAME[objective].is_linear else 4
    options = EIGHT_ITERATIONS | {"objective": objective, "max_iterations": iterations}
    client = cluster.client
    with cluster.throttled(_QUOTA):
        scheme = client.plan(dataset=dataset.id, **options).plan.scheme
    _, first = timed_job(client, dataset, scheme=scheme, **options)
    client.delete_model(first.model or "")
    with cluster.throttled(_QUOTA), cluster.frozen(frozen):
        before = cluster.master_usage()
        seconds, job = timed_job(client, dataset, **options)
        after = cluster.master_usage()
    client.delete_model(job.model or "")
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
        for name, workers in itertools.product(OBJECTIVES, _SIZES)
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
            "title": "20 million ratings, rank 64, eight rounds",
            "ylabel": "seconds",
            "ylim": (0, None),
            **common,
        },
        {"title": "The master's share of the time", "ylabel": "%", "ylim": (0, 100), **common},
        {"title": "Through the master's network", "ylabel": "MB", "ylim": (0, None), **common},
    ) as panels:
        for name in OBJECTIVES:
            series = [runs[name, workers] for workers in _SIZES]
            figures = [
                (run.seconds, 100 * run.master_share, run.master_bytes / 1e6) for run in series
            ]
            for axes, values in zip(panels, zip(*figures, strict=True), strict=True):
                axes.plot(_SIZES, values, "o-", label=name)
