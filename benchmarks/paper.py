"""The paper's experiment, on fifty worker processes of which some are frozen."""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import Figure, Setup, frozen, print_table, timed_job
from benchmarks.plots import plot
from coded_als import Client, api
from coded_als.loopback.cluster import Cluster
from tests.support.reference import paper_matrix, relative_error, scores, two_sided_als

_WORKERS, _RANK, _ITERATIONS = 50, 200, 5
_JOB: dict[str, Any] = {
    "solver": "paper",
    "rank": _RANK,
    "max_iterations": _ITERATIONS,
    "tolerance": 0,
}
# The paper's Table I, by responsive workers, for h = 2, 3, …. It states no unit.
_PRINTED = {
    10: [7.59468],
    20: [7.376128, 3.952123, 2.856271],
    30: [6.581517, 3.7818, 2.729829, 0.113088],
    40: [6.860791, 3.744443, 1.285898, 0.008618],
    50: [6.852958, 3.778484, 0.937565, 0.003492, 0.000598],
}


def measure(_: Setup) -> Iterator[Figure]:
    ratings = paper_matrix()
    expected = two_sided_als(ratings, _RANK, _ITERATIONS)
    times: dict[tuple[int, int], tuple[float, float]] = {}
    errors = []
    # Frozen workers must stay stragglers for the whole run, and not be given up as lost.
    settings = {"WORKER_TIMEOUT_SECONDS": 3600}
    with Cluster(_WORKERS, settings=settings) as cluster, Client(cluster.url) as client:
        dataset = client.upload(ratings)

        def run(responsive: int, h: int) -> api.Job:
            with frozen(cluster.workers[responsive:]):
                job = timed_job(client, dataset, h=h, stragglers=_WORKERS - responsive, **_JOB)[1]
            errors.append(relative_error(scores(client.download(job.model or "")), expected))
            cluster.wait_until_ready()
            return job

        for responsive, printed in _PRINTED.items():
            for h in range(2, 2 + len(printed)):
                times[responsive, h] = _iteration_seconds(client.rounds(run(responsive, h)))
        run(responsive=41, h=6)
        partitions = client.plan(dataset=dataset.id, stragglers=0, **_JOB).alternatives

    def cell(k: int, h: int) -> str:
        if (k, h) not in times:
            return ""
        return f"{1e3 * times[k, h][0]:.1f} ms, {times[k, h][1]:.2f} s ({_PRINTED[k][h - 2]:.3g})"

    print("One iteration: CPU time at the K-th answer, wall time (the paper's figure)\n")
    rows = [[k, *(cell(k, h) for h in range(2, 7))] for k in _PRINTED]
    print_table(["responsive", *(f"h = {h}" for h in range(2, 7))], rows)
    _draw(times, partitions)
    yield Figure("CPU time at h = 2 / at h = 6", times[50, 2][0] / times[50, 6][0])
    yield Figure("error against one machine, h = 6, 9 of 50 frozen", errors[-1], at_most=1e-6)
    yield Figure("largest error in the table", max(errors[:-1]), at_most=1e-6)


def _iteration_seconds(rounds: list[api.Round]) -> tuple[float, float]:
    """Medians over the iterations after the first, which also loads D."""
    starts = [n for n, record in enumerate(rounds) if record.product == "DB" and record.decoded][1:]
    processor = [
        sum(max(a.cpu_seconds or 0 for a in record.answers) for record in rounds[n : n + 4])
        for n in starts
    ]
    wall = [rounds[n + 4].started - rounds[n].started for n in starts]
    return statistics.median(processor), statistics.median(wall)


def _draw(
    times: dict[tuple[int, int], tuple[float, float]], partitions: list[api.Partition]
) -> None:
    common = {"xlabel": "h", "xticks": range(2, 7)}
    with plot(
        "time-against-h",
        {"title": "Workers' CPU time at the K-th answer", "ylabel": "ms an iteration", **common},
        {"title": "Wall time, all processes on two cores", "ylabel": "s an iteration", **common},
    ) as (processor, wall):
        for k, printed in _PRINTED.items():
            hs = range(2, 2 + len(printed))
            processor.plot(hs, [1e3 * times[k, h][0] for h in hs], "o-", label=f"{k} responsive")
            wall.plot(hs, [times[k, h][1] for h in hs], "o-", label=f"{k} responsive")
        processor.set_ylim(0)
        wall.set_ylim(0)

    panel = {"title": "W = 50", "xlabel": "redundancy μ", "ylabel": "threshold K", "xscale": "log"}
    with plot("threshold-against-redundancy", panel) as [axes]:
        mu = np.geomspace(1.15, _WORKERS)
        axes.plot(mu, _WORKERS / mu + np.sqrt(_WORKERS / mu) - 1, label="Theorem 1")
        for square, style, label in ((False, "k.", "other p×r"), (True, "o", "p = r = h")):
            points = [(e.redundancy, e.threshold) for e in partitions if (e.p == e.r) == square]
            axes.plot(*zip(*points, strict=True), style, markersize=7 if square else 2, label=label)
