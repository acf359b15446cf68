"""Runs a job with no cluster, on one thread of a new process. Reading the data is not timed."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import psutil

import coded_als
from benchmarks.harness import ROOT
from benchmarks.load import under_quota

_ONE_THREAD = dict.fromkeys(["CODED_ALS_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")


class Cost(NamedTuple):
    cpu: float
    wall: float
    peak_bytes: int  # resident, with the data and any mapped files
    loss: float


@contextmanager
def alone(path: Path, options: dict[str, Any], quota: float = 0) -> Iterator[Callable[[], Cost]]:
    """Start the job once its data is read, and yield a function that waits for its end."""
    line = [sys.executable, "-m", "benchmarks.alone", str(path), json.dumps(options)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        job = stack.enter_context(
            subprocess.Popen(line, cwd=ROOT, env=os.environ | _ONE_THREAD, **pipes)
        )
        stack.callback(job.kill)
        assert job.stdin
        assert job.stdout
        job.stdout.readline()
        if quota:
            stack.enter_context(under_quota(psutil.Process(job.pid), quota))
        print(file=job.stdin, flush=True)
        yield lambda: Cost(*json.loads(job.communicate(timeout=7200)[0]))


def cost_alone(path: Path, options: dict[str, Any]) -> Cost:
    with alone(path, options) as wait:
        return wait()


def _main(path: str, options: dict[str, Any]) -> None:
    started: list[float] = []

    def start(_: object) -> None:
        if not started:
            input("ready\n")
            started.extend([time.process_time(), time.perf_counter()])

    warnings.simplefilter("ignore")
    loss = coded_als.fit(path, progress=start, **options).loss
    seconds = time.process_time() - started[0], time.perf_counter() - started[1]
    print(json.dumps([*seconds, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, loss]))


if __name__ == "__main__":
    _main(sys.argv[1], json.loads(sys.argv[2]))
