"""Runs inside the virtual machine of `test_netem`: coded jobs with two of seven workers delayed.

Each worker has a network namespace. The services are forked from this process, since importing
is slow under emulation.
"""

import ctypes
import importlib
import json
import os
import runpy
import signal
import statistics
import subprocess

from coded_als import Client
from tests.support.processes import ROOT, until
from tests.support.reference import noise, relative_error, scores, two_sided_als

ADDRESSES = [f"192.0.2.{10 + n}:8001" for n in range(7)]
RATINGS = noise(90, 61)
JOB = {"rank": 6, "solver": "als", "scheme": "coded", "tolerance": 0, "max_iterations": 40}


def shell(line):
    subprocess.run(line, shell=True, check=True, timeout=60)


def fork(module, namespace=None, **settings):
    if process := os.fork():
        return process
    try:
        if namespace:
            assert not ctypes.CDLL(None).setns(os.open(f"/run/netns/{namespace}", os.O_RDONLY), 0)
        settings |= {"WORKERS": ",".join(ADDRESSES), "LOG_LEVEL": "error", "THREADS": 1}
        os.environ |= {f"CODED_ALS_{name}": str(value) for name, value in settings.items()}
        runpy.run_module(module, run_name="__main__")
    finally:
        os._exit(1)


def run_jobs(client, dataset, alive, **options):
    def count():
        return sum(worker.alive for worker in client.workers())

    until(lambda: count() == alive, 200, pause=0.5)
    jobs = [client.succeeded(client.submit(dataset, **JOB, **options)) for _ in range(4)][1:]
    expected = two_sided_als(RATINGS, JOB["rank"], JOB["max_iterations"])
    answers = [a for job in jobs for record in client.rounds(job) for a in record.answers]
    return {
        "seconds": statistics.median(job.seconds["total"] for job in jobs),
        "error": max(relative_error(scores(client.download(j.model)), expected) for j in jobs),
        "used late": sum(a.outcome == "used" and a.worker in ADDRESSES[:2] for a in answers)
        / sum(a.outcome == "used" for a in answers),
        "plans": sorted({(job.plan.workers, job.plan.threshold) for job in jobs}),
    }


def main():
    for module in ("master_service.api.app", "worker_service.app"):
        importlib.import_module(module)
    shell("ip link set lo up; ip link add hub type bridge")
    shell("ip address add 192.0.2.1/24 dev hub; ip link set hub up")
    for n, address in enumerate(ADDRESSES):
        shell(f"""set -e; ip netns add w{n}; ip link add to{n} type veth peer name eth netns w{n}
            ip link set to{n} master hub up; ip -n w{n} link set eth up
            ip -n w{n} address add {address.partition(":")[0]}/24 dev eth""")
    for n in range(2):
        shell(f"NETEM_DELAY=200ms ip netns exec w{n} sh {ROOT}/container/coded-als-netem")
    workers = [fork("worker_service", f"w{n}", HOST="0.0.0.0", PORT=8001) for n in range(7)]
    fork("master_service", DATA_DIR="/run/data")
    until(
        lambda: not subprocess.call(["bash", "-c", "exec 2>&- 3</dev/tcp/127.0.0.1/8000"]), 200, 1
    )
    with Client("127.0.0.1:8000") as client:
        dataset = client.upload(RATINGS)
        found = {"delayed": run_jobs(client, dataset, 7, stragglers=2)}
        for worker in workers[:2]:
            os.kill(worker, signal.SIGKILL)
        found["absent"] = run_jobs(client, dataset, 5, stragglers=0)
    print("CASE job", json.dumps(found), "CASE end of jobs", flush=True)


if __name__ == "__main__":
    main()
