"""Whatever is done to the pods, each job gives the result of its undisturbed twin."""

import json
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial

import pytest

from coded_als.data.synthetic import generate
from tests.kubernetes.conftest import WORKERS
from tests.kubernetes.kube import patiently
from tests.kubernetes.node import DNS_PORTS
from tests.support.processes import until
from tests.support.reference import noise, relative_error, scores

pytestmark = [pytest.mark.kubernetes, pytest.mark.timeout(1200)]
LONG = {"rank": 4, "tolerance": 0, "stragglers": 1, "precision": "float64"}


@pytest.fixture(scope="module")
def twins(installed):
    """A coded job and a replicated one, each as its dataset, its options and its result."""
    client = installed.client
    generate(users=200, items=150, entries=4000).write_csv(installed.folder / "sparse.csv")
    jobs = [
        (client.upload(noise(120, 80)), LONG | {"solver": "als", "max_iterations": 300}),
        (
            client.upload(installed.folder / "sparse.csv"),
            LONG | {"objective": "implicit", "max_iterations": 100},
        ),
    ]
    models = [client.succeeded(client.submit(data, **options)).model for data, options in jobs]
    return [(*job, scores(client.download(m))) for job, m in zip(jobs, models, strict=True)]


@contextmanager
def jobs_running(kube, twins):
    """Keep both kinds of job running. Yield a list that holds all of them afterwards."""
    client, ended, jobs = kube.client, threading.Event(), []

    def run_one(dataset, options, expected):
        key = uuid.uuid4().hex
        job = patiently(lambda: client.submit(dataset, idempotency_key=key, **options))
        job = patiently(lambda: client.wait(job, timeout=500))
        assert job.state == "succeeded", job.error
        model = patiently(lambda: client.download(job.model))
        assert relative_error(scores(model), expected) < 1e-8
        jobs.append(job)

    def repeat(twin):
        while not ended.is_set():
            run_one(*twin)

    with ThreadPoolExecutor() as threads:
        loops = [threads.submit(repeat, twin) for twin in twins]
        try:
            until(lambda: sum(j.state == "running" and j.rounds > 0 for j in client.jobs()) == 2)
            yield jobs
        finally:
            ended.set()
        for loop in loops:
            loop.result()


@pytest.fixture(params=[0, 30], ids=["no cache", "cached for 30 s"])
def dns(request, kube):
    """Has the sealed cluster's DNS cache or not. Another cluster's DNS stays as it is."""

    def use(seconds):
        change = [{"op": "replace", "path": "/ports/0/port", "value": DNS_PORTS[seconds]}]
        kube("patch", *servers, "--type=json", "--patch", json.dumps(change))

    servers = "--namespace=kube-system", "endpointslice/sealed-dns"
    if not kube("get", *servers, "--ignore-not-found"):
        yield pytest.skip("this cluster's DNS is not the suite's") if request.param else None
        return
    use(request.param)
    yield
    use(0)


def test_a_deleted_worker_and_a_deleted_master(kube, twins):
    with jobs_running(kube, twins) as jobs:
        kube("delete", "pod", next(iter(kube.pods("worker"))), "--now")
        kube("delete", "pod", *kube.pods("master"))
        gone, finished = datetime.now(UTC), len(jobs)
        kube.rolled_out("master")
    assert any(job.created < gone for job in jobs[finished:])
    kube.wait_for_pool()


@pytest.mark.heavy
def test_scaling_up_and_down(kube, twins, dns):
    def is_planned_on(count):
        return any(j.plan and j.plan.workers == count for j in kube.client.jobs() if not j.ended)

    with jobs_running(kube, twins) as jobs:
        for count in (6, 2, WORKERS):
            kube.scale("worker", count)
            kube.wait_for_pool()
            until(partial(is_planned_on, count), 90, pause=0.3)
    assert sum(job.replans for job in jobs)


@pytest.mark.heavy
def test_evictions_as_fast_as_the_budget_allows_keep_k_workers(kube, twins, dns):
    kube.rolled_out("worker")
    old, counts = set(kube.pods("worker")), []

    def evict_all():
        old.difference_update([pod for pod in old if kube.evict(pod)])
        counts.append(len(kube.alive()))
        return not old

    with jobs_running(kube, twins):
        until(evict_all, 500, pause=0.5)
    assert min(counts) == WORKERS - 1
    kube.wait_for_pool()


@pytest.mark.heavy
def test_a_rollout_of_everything(kube, twins):
    old = {pod for name in ("master", "worker", "server") for pod in kube.pods(name)}
    with jobs_running(kube, twins):
        kube("rollout", "restart", "deployment")
        kube.rolled_out("master", "server", "worker")
    kube.wait_for_pool()
    assert not old & {pod for name in ("master", "worker", "server") for pod in kube.pods(name)}


def test_a_drain_takes_the_replicas_one_by_one(kube):
    first, second = kube.pods("server")
    assert (kube.evict(first), kube.evict(second)) == (True, False)
    until(lambda: kube.evict(second), 180, pause=0.5)
    kube("wait", "--for=delete", f"pod/{second}", "--timeout=60s")
    kube.rolled_out("server")


@pytest.mark.heavy
def test_with_all_workers_gone_a_job_says_what_it_waits_for(kube, twins):
    with jobs_running(kube, twins):
        kube.scale("worker", 0)
        until(lambda: any("none is alive" in (j.waiting_for or "") for j in kube.client.jobs()), 60)
        kube.scale("worker", WORKERS)
    kube.wait_for_pool()
