"""`tune` on Gowalla: from 4 workers to 16 by CPU time as in `cpu`, and against version 0.2.0."""

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Figure, Setup, as_release, cpu_seconds, timed_job
from coded_als import Client, Model
from coded_als.loopback.cluster import Cluster

_RELEASE = "22618c2"


class _Search(NamedTuple):
    """What one search took, and found."""

    seconds: float
    recall: float
    detail: str


def measure(setup: Setup) -> Iterator[Figure]:
    train = setup.public("gowalla/train.npz")
    if not train:
        return
    few, many, local = _on_workers(train, 4), _on_workers(train, 16), _by_command(train, setup)
    with as_release(_RELEASE, setup):
        released, command = _on_workers(train, 16), _by_command(train, setup)
    yield Figure("W = 4 / W = 16", few.seconds / many.seconds, at_least=1.8, detail=few.detail)
    yield Figure(
        "W = 16 / the release's", many.seconds / released.seconds, 0.25, detail=many.detail
    )
    lost = released.recall - many.recall
    yield Figure("recall@20 below the release's", lost, 0.001, detail=released.detail)
    detail = f"{local.detail}; against {command.detail}"
    yield Figure(
        "no cluster / the release's command", local.seconds / command.seconds, 0.6, detail=detail
    )


def _on_workers(train: Path, workers: int) -> _Search:
    with Cluster(workers, settings={"THREADS": 1}) as cluster, Client(cluster.url) as client:
        dataset = client.upload(train)
        timed_job(
            client, dataset, tune={"trials": 1}, rank=64, max_iterations=1
        )  # loads the shares
        before = cpu_seconds(cluster)
        _, job = timed_job(client, dataset, tune={})
        master, *others = np.subtract(cpu_seconds(cluster), before)
        detail = f"the master {master:.1f} s + the busiest of {workers} workers {max(others):.1f} s"
        return _found(master + max(others), client.download(job.model or ""), train, detail)


def _by_command(train: Path, setup: Setup) -> _Search:
    started, out = time.perf_counter(), setup.scratch / "model.npz"
    line = [sys.executable, "-P", "-m", "coded_als", "tune", str(train), "--out", str(out)]
    subprocess.run(line, check=True, capture_output=True, timeout=1800)
    seconds = time.perf_counter() - started
    return _found(seconds, Model.load(out), train, f"{seconds:.0f} s")


def _found(seconds: float, model: Model, train: Path, detail: str) -> _Search:
    recall = model.evaluate(train.with_name("test.npz"), 20).recall or 0
    detail += f", recall@20 {recall:.4f} at rank {model.options.rank}"
    print(detail, flush=True)  # the whole suite takes a quarter of an hour
    return _Search(seconds, recall, detail)
