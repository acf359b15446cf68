"""What delay, jitter and loss on real links cost a job at W = 7, s = 2."""

import statistics
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.harness import Figure, Setup, in_turn, ratio, timed_job
from benchmarks.links import Link, LinkedCluster, namespace
from benchmarks.plots import plot
from coded_als import Client, api

_W, _S = 7, 2
HEALTHY = [Link()] * _W
LATE, LOSSY, FAR = "two workers 500 ms late", "two workers lose 5%", "all 50 ± 20 ms"
LINKS = {
    LATE: [Link(delay=500)] * _S + HEALTHY[_S:],
    LOSSY: [Link(loss=5)] * _S + HEALTHY[_S:],
    FAR: [Link(delay=50, jitter=20)] * _W,
}
_FULL: dict[str, Any] = {"solver": "als", "tolerance": 0, "max_iterations": 20}
JOBS: dict[str, dict[str, Any]] = {
    "coded": _FULL | {"scheme": "coded", "stragglers": _S},
    "replicated": {"objective": "implicit", "tolerance": 0, "stragglers": _S},
    "waiting for all": _FULL | {"scheme": "replicated", "stragglers": 0},
}
_BOUNDS = {(LATE, "coded"): 1.15, (LATE, "replicated"): 1.5 * _W / (_W - _S), (LOSSY, "coded"): 1.2}


def measure(setup: Setup) -> Iterator[Figure]:
    ratings = setup.public("ml-latest-small/ratings.csv") or setup.ratings_file()
    seconds: dict[str, dict[str, float]] = {name: {} for name in JOBS}
    with namespace(), LinkedCluster(HEALTHY) as healthy:
        for what, links in LINKS.items():
            with LinkedCluster(links) as hurt:
                for name in JOBS:
                    usual, slow = _race(setup, ratings, JOBS[name], healthy, hurt)
                    times = [[time for time, _ in runs] for runs in (slow, usual)]
                    seconds[name].setdefault("healthy", statistics.median(times[1]))
                    seconds[name][what] = statistics.median(times[0])
                    if what == FAR:
                        yield _round_trips(name, times, slow[-1][1].rounds, hurt.round_trip())
                    else:
                        bound = _BOUNDS.get((what, name))
                        yield ratio(f"{what}, {name} / healthy", *times, at_most=bound)
                said = complaints(hurt, [link != Link() and what != FAR for link in links])
                detail = "; ".join(said[:2])
                yield Figure(f"{what}: healthy workers lost or blamed", len(said), 0, detail=detail)
        # Linux's usual default is slow to open its window again after each pause.
        with LinkedCluster(LINKS[FAR], "cubic") as hurt:
            for name in ("coded", "replicated"):
                brief = replace(setup, repeats=1), ratings, JOBS[name] | {"max_iterations": 20}
                usual, slow = _race(*brief, healthy, hurt)
                times = [[time for time, _ in runs] for runs in (slow, usual)]
                yield _round_trips(
                    f"{name}, by CUBIC", times, slow[-1][1].rounds, hurt.round_trip()
                )
    _draw(seconds)


def complaints(cluster: LinkedCluster, excused: list[bool]) -> list[str]:
    """Return what the master has logged or noted against the workers that are not excused."""
    with Client(cluster.url) as client:
        said = [note for job in client.jobs() for note in job.notes]
    log = cluster.master.log.read_text().splitlines()
    said += [line for line in log if " is lost" in line or " is silent" in line]
    sound = [w.address for w, is_so in zip(cluster.workers, excused, strict=True) if not is_so]
    return [line for line in said if any(address in line for address in sound)]


def _race(
    setup: Setup, ratings: Path, options: dict[str, Any], *clusters: LinkedCluster
) -> list[list[tuple[float, api.Job]]]:
    with ExitStack() as stack:
        clients = [stack.enter_context(Client(cluster.url)) for cluster in clusters]
        runs = (partial(timed_job, each, each.upload(ratings), **options) for each in clients)
        # It takes minutes, and has no bound.
        return in_turn(setup.repeats if options["stragglers"] else 1, *runs)


def _round_trips(name: str, times: list[list[float]], rounds: int, trip: float) -> Figure:
    extra = statistics.median(slow - usual for slow, usual in zip(*times, strict=True))
    what = f"{FAR}, {name}: the extra time / (rounds × one round trip)"
    detail = f"{extra:.3g} s for {rounds} rounds of {1000 * trip:.0f} ms"
    return Figure(what, extra / (rounds * trip), None if "all" in name else 3, detail=detail)


def _draw(seconds: dict[str, dict[str, float]]) -> None:
    labels = [what.replace("workers ", "workers\n") for what in seconds["coded"]]
    panel = {"title": "A job on seven workers", "ylabel": "seconds", "yscale": "log"}
    with plot("network", panel) as [axes]:
        for number, (name, times) in enumerate(seconds.items()):
            places = [place + (number - 1) / 4 for place in range(len(times))]
            axes.bar(places, times.values(), 1 / 4, label=name)
        axes.set_xticks(range(len(labels)), labels, fontsize=8)
