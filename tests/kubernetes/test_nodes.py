"""A rollout, a drain and the loss of a node, each during jobs and under a shop's requests.

The seconds that they print are those of docs/faults.md.
"""

import os
import time
from collections import Counter

import pytest

from tests.kubernetes.conftest import WORKERS
from tests.kubernetes.jobs import jobs_running
from tests.kubernetes.second_node import NAME, second_node
from tests.support.processes import until

pytestmark = [pytest.mark.kubernetes, pytest.mark.heavy, pytest.mark.timeout(1800)]
ALL = "master", "server", "worker"


def places(kube, component):
    return Counter(pod["spec"].get("nodeName") for pod in kube.pods(component).values())


def move(kube, pod, component):
    """Have a pod's successor start on the second node."""
    kube("cordon", "node")
    kube("delete", "pod", pod)
    until(lambda: NAME in places(kube, component), 60, pause=0.5)
    kube("uncordon", "node")


@pytest.fixture
def cut_power(installed, _shopper):
    """A second node, with one of the two replicas and half of the workers."""
    if "SEALED_CGROUP" not in os.environ:
        pytest.skip("this cluster's nodes are not the suite's")
    kube = installed
    with second_node() as cut_power:
        move(kube, "server-1", "server")
        kube("delete", "pod", *list(kube.pods("worker"))[: WORKERS // 2])
        kube.rolled_out(*ALL)
        kube.wait_for_pool()
        assert places(kube, "worker") == {"node": 2, NAME: 2}
        yield cut_power
    kube("delete", "pods", f"--field-selector=spec.nodeName={NAME}", "--force")
    kube.rolled_out(*ALL)
    kube.wait_for_pool()


def test_a_rollout_keeps_the_spread_and_a_drain_costs_no_request(cut_power, kube, twins):
    with jobs_running(kube, twins):
        kube("rollout", "restart", "deployment/worker", "statefulset/server")
        kube.rolled_out("server", "worker")
        assert places(kube, "worker") == {"node": 2, NAME: 2}
        assert places(kube, "server") == {"node": 1, NAME: 1}
        kube("drain", NAME, "--delete-emptydir-data", "--timeout=500s")
        kube.rolled_out(*ALL)
    assert not any(NAME in places(kube, component) for component in ALL)


@pytest.mark.parametrize("has_master", [False, True], ids=["without the master", "with it"])
def test_the_loss_of_a_node(cut_power, installed, twins, has_master):
    def after(what, condition):
        until(condition, 300, pause=1)
        print(f"{time.monotonic() - lost:.0f} s: {what}")

    def in_service():
        slices = kube.get("endpointslices", "-l", "kubernetes.io/service-name=server")["items"]
        ends = (end for each in slices for end in each["endpoints"])
        return [end["nodeName"] for end in ends if end["conditions"]["ready"]]

    kube = installed
    if has_master:
        move(kube, *kube.pods("master"), "master")
        kube.rolled_out("master")
        kube.wait_for_pool()
    kube.start_shopper("direct", kube.pods("server")["server-0"]["status"]["podIP"], node="node")
    with jobs_running(kube, twins) as jobs:
        cut_power()
        lost, before = time.monotonic(), len(jobs)
        after("the dead replica has left the Service", lambda: in_service() == ["node"])
        after("the workers have successors", lambda: places(kube, "worker") == {"node": WORKERS})
        after("the master has a living node", lambda: places(kube, "master") == {"node": 1})
        kube.rolled_out("master")
        kube.end_port_forward()
        after("the master has all its workers", lambda: len(kube.alive()) == WORKERS)
        kube.paste("out-of-service", NODE=NAME)
        after("with the taint, the replica is back", lambda: in_service() == ["node"] * 2)
    assert len(jobs) > before
    heard = kube("logs", "direct").splitlines()
    kube("delete", "pod", "direct")
    assert set(heard) == {"asked"}
