"""Timing and reporting that the benchmarks share."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import psutil

from coded_als import Client, JobFailed, api
from coded_als.data.synthetic import generate
from coded_als.loopback.cluster import Cluster, Service

MOVIELENS_1M = {"users": 6040, "items": 3706, "entries": 1_000_000}
MOVIELENS_2M = {"users": 13_800, "items": 27_000, "entries": 2_000_000}
MOVIELENS_20M = {"users": 138_000, "items": 27_000, "entries": 20_000_000}
FEW_ITEMS = {"users": 200_000, "items": 18_000, "entries": 60_000_000}
MANY_ITEMS = {"users": 1_000_000, "items": 200_000, "entries": 60_000_000}
SIX_ITERATIONS: dict[str, Any] = {"rank": 128, "max_iterations": 6, "tolerance": 0}
OBJECTIVES = ["full", "implicit", "explicit"]
EIGHT_ITERATIONS: dict[str, Any] = {"rank": 64, "max_iterations": 8, "tolerance": 0}
ROOT = Path(__file__).parents[1]
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Setup:
    """What the command line asked for."""

    scratch: Path
    repeats: int
    ratings: Path | None
    data: Path | None  # a folder of public data sets

    def public(self, name: str) -> Path | None:
        """Return a file of the public data, or None, having said that it is absent."""
        if self.data and (self.data / name).exists():
            return self.data / name
        print(f"Left out: --data has no {name}.")
        return None

    def ratings_file(self, size: Mapping[str, int] = MOVIELENS_1M) -> Path:
        """The user's file, or generated ratings of this size."""
        if self.ratings and size == MOVIELENS_1M:
            return self.ratings
        path = self.scratch / "{users}x{items}-{entries}.csv".format(**size)
        if not path.exists():
            generate(**size).write_csv(path)
        return path


@dataclass(frozen=True)
class Figure:
    """One measured number, and the bounds that it must keep."""

    what: str
    value: float
    at_most: float | None = None
    at_least: float | None = None
    detail: str = ""

    @property
    def holds(self) -> bool:
        too_high = self.at_most is not None and not self.value <= self.at_most
        too_low = self.at_least is not None and not self.value >= self.at_least
        return not too_high and not too_low

    def row(self) -> list[str]:
        bounds = [
            (sign, b) for sign, b in (("≤", self.at_most), ("≥", self.at_least)) if b is not None
        ]
        target = ", ".join(f"{sign} {bound:g}" for sign, bound in bounds)
        verdict = "" if self.holds else " MISSED"
        return [self.what, f"{self.value:.4g}", target + verdict, self.detail]


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, for the docs."""
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def timed_job(client: Client, dataset: api.Dataset, **options: Any) -> tuple[float, api.Job]:
    """From submit to success, by the client's clock."""
    started = time.perf_counter()
    job = client.wait(client.submit(dataset, **options), timeout=1800)
    if job.model is None:
        raise JobFailed(job)
    return time.perf_counter() - started, job


def in_turn(repeats: int, *runs: Callable[[], _Result]) -> list[list[_Result]]:
    """Each run's results, taken alternately after one warm-up, so that drift hits all alike."""
    turns = [[run() for run in runs] for _ in range(repeats + 1)]
    return [list(times) for times in zip(*turns[1:], strict=True)]


def ratio(what: str, ours: Sequence[float], theirs: Sequence[float], **bounds: Any) -> Figure:
    """The median of the turns' ratios."""
    value = statistics.median(a / b for a, b in zip(ours, theirs, strict=True))
    detail = f"{statistics.median(ours):.3g} s against {statistics.median(theirs):.3g} s"
    quality = bounds.pop("detail", "")
    return Figure(what, value, detail=f"{detail}; {quality}" if quality else detail, **bounds)


def process_of(service: Service) -> psutil.Process:
    if service.process is None:
        raise RuntimeError(f"{service.module} has not started")
    return psutil.Process(service.process.pid)


@contextmanager
def frozen(services: Sequence[Service]) -> Iterator[None]:
    for service in services:
        process_of(service).suspend()
    try:
        yield
    finally:
        for service in services:
            process_of(service).resume()


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}, {memory:.0f} GiB, "
        f"Python {platform.python_version()}. Master and workers share those cores."
    )


def cpu_seconds(cluster: Cluster) -> list[float]:
    """Return the CPU time so far of the master, and then of each worker."""
    return [sum(process_of(each).cpu_times()[:2]) for each in (cluster.master, *cluster.workers)]


def cpu_of_job(
    cluster: Cluster, client: Client, dataset: api.Dataset, **options: Any
) -> tuple[float, float, api.Job]:
    """Run a job, and return the CPU seconds of the master and of the busiest worker."""
    before = cpu_seconds(cluster)
    _, job = timed_job(client, dataset, **options)
    master, *workers = (now - then for now, then in zip(cpu_seconds(cluster), before, strict=True))
    client.delete_model(job.model or "")
    return master, max(workers), job
