"""Whatever is done to the pods, each job gives the result of its undisturbed twin."""

import json
from datetime import UTC, datetime
from functools import partial

import pytest

from tests.kubernetes.conftest import WORKERS
from tests.kubernetes.jobs import jobs_running
from tests.kubernetes.kube import patiently
from tests.kubernetes.node import DNS_PORTS
from tests.support.processes import until

pytestmark = [pytest.mark.kubernetes, pytest.mark.timeout(1200)]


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
    def pods():
        found = (pod for name in ("master", "worker", "server") for pod in kube.pods(name).values())
        return {pod["metadata"]["uid"] for pod in found}

    old = pods()
    with jobs_running(kube, twins):
        kube("rollout", "restart", "deployment,statefulset")
        kube.rolled_out("master", "server", "worker")
    kube.wait_for_pool()
    assert not old & pods()


def test_a_drain_takes_the_replicas_one_by_one(kube):
    first, second = kube.pods("server")
    assert (kube.evict(first), kube.evict(second)) == (True, False)
    until(lambda: kube.evict(second), 180, pause=0.5)
    until(lambda: second in kube.pods("server"), 60, pause=0.5)  # its successor has its name
    kube.rolled_out("server")


@pytest.mark.heavy
def test_with_all_workers_gone_a_job_says_what_it_waits_for(kube, twins):
    with jobs_running(kube, twins):
        kube.scale("worker", 0)
        until(lambda: any("none is alive" in (j.waiting_for or "") for j in kube.client.jobs()), 60)
        kube.scale("worker", WORKERS)
    kube.wait_for_pool()


@pytest.mark.heavy
def test_with_no_master_a_new_replica_starts_and_deferred_events_outlast_their_pod(kube):
    def on(pod, expression):
        client = "coded_als.Client('127.0.0.1:8000', token=os.environ['CODED_ALS_REPLICA_TOKEN'])"
        code = f"import coded_als, os; print({client}.{expression})"
        return kube("exec", pod, "--", "python", "-c", code).strip()

    kube.scale("master", 0)
    try:
        kube("wait", "--for=delete", "pod", "-l", "app.kubernetes.io/component=master")
        kube.scale("server", 3)
        kube.rolled_out("server")
        sent = "send_events('shop', [{'user': 'ann', 'item': 1}], deferred=True).deferred"
        assert on("server-2", sent) == "True"
        kube("delete", "pod", "server-2")
        until(lambda: "server-2" in kube.pods("server"))
        kube("wait", "--for=condition=Ready", "pod/server-2", "--timeout=120s")
        assert on("server-2", "recommend('shop', 'ann').results[0].known") == "True"
    finally:
        kube.scale("master", 1)
    until(lambda: "ann" in patiently(lambda: kube.client.events("shop"))["user"], pause=1)
    kube.scale("server", 2)
    kube.wait_for_pool()
