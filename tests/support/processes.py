"""Faults done to real processes, and ways to wait for their effects."""

import multiprocessing
import os
import re
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from benchmarks.harness import frozen as frozen
from coded_als.loopback.cluster import Cluster
from tests.support.forked_command import run

ROOT = Path(__file__).parents[2]
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["coded_als._cli", "coded_als.reading", "pytest"])


def until(condition, seconds=30, pause=0.03):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s: {condition}"
        time.sleep(pause)
    return value


@contextmanager
def killed(services):
    for service in services:
        service.process.kill()
        service.process.wait()
    try:
        yield
    finally:
        for service in services:
            service.start()


def settle(cluster, condition=lambda health: True):
    """Wait until the master knows each worker as the process it now is, and each is as asked."""
    with httpx.Client(trust_env=False, timeout=60, verify=False) as http:

        def is_settled():
            health = [http.get(f"http://{w.address}/healthz").json() for w in cluster.workers]
            known = http.get(f"{cluster.url}/v1/workers").json()["workers"]
            alive = {worker["instance"] for worker in known if worker["alive"]}
            return all(h["instance"] in alive and condition(h) for h in health)

        until(is_settled)


def master_of(workers, kind=Cluster, **settings):
    """One more master, for workers that are running already."""
    return kind(0, settings={"WORKERS": ",".join(w.address for w in workers), **settings})


def closed_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def command(*arguments, cwd=None):
    """Run `coded-als` to its end, in a process forked from one that has done its imports."""
    line = [str(argument) for argument in arguments]
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _FORKS.Process(
            target=run, args=(line, cwd or Path.cwd(), dict(os.environ), outputs)
        )
        process.start()
        process.join(200)
        process.kill()
        process.join()
        return subprocess.CompletedProcess(
            line, process.exitcode, *(p.read_text() for p in outputs)
        )


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public sample {name} is not beside this checkout")
    return path


def used(record):
    """The workers whose answers a round used."""
    return frozenset(answer.worker for answer in record.answers if answer.outcome == "used")


def metric(service, name):
    """The value of a metric, given with its labels and without its prefix."""
    page = httpx.get(f"http://{service.address}/metrics", trust_env=False, verify=False).text
    return float(re.search(rf"^coded_als_{re.escape(name)} (.*)$", page, re.M)[1])
