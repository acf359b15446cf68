"""Jobs on real links with delay and loss. How long they take is the suite `network`'s matter."""

import os
import shutil
import subprocess
from types import SimpleNamespace

import pytest

from benchmarks.links import Link, LinkedCluster, namespace
from coded_als import Client
from master_service.cluster.policy.placement import plannable
from tests.support.processes import used
from tests.support.reference import assert_one_machine_result, noise

pytestmark = pytest.mark.slow
RATINGS = noise(90, 61)
JOB = {"rank": 5, "solver": "als", "scheme": "coded", "tolerance": 0, "stragglers": 2}


@pytest.fixture(autouse=True)
def _sealed(lacking):
    if os.geteuid() or not all(map(shutil.which, ["ip", "nft", "wirefilter", "vde_switch"])):
        lacking("links need root, iproute2, nftables, vde-switch and vde-wirefilter")
    with namespace():
        yield


def counted(name):
    """A counter of the kernel, for the master's namespace."""
    return int(subprocess.check_output(["nstat", "-asz", name], timeout=30).split()[2])


def test_far_workers_keep_their_connections_though_each_round_cancels_some():
    with LinkedCluster([Link(delay=50, jitter=20)] * 4) as cluster, Client(cluster.url) as client:
        dataset = client.upload(RATINGS)
        client.succeeded(client.submit(dataset, max_iterations=5, **JOB))
        before, job = counted("TcpActiveOpens"), client.submit(dataset, max_iterations=40, **JOB)
        rounds = assert_one_machine_result(client, job, RATINGS)
        assert counted("TcpActiveOpens") - before < client.job(job).answers.cancelled / 3
        assert len(frozenset.union(*map(used, rounds))) == 4


def test_a_late_and_a_lossy_worker_change_nothing():
    links = [Link(delay=500), Link(loss=20), Link(), Link()]
    with LinkedCluster(links) as cluster, Client(cluster.url) as client:
        job = client.submit(client.upload(RATINGS), max_iterations=30, **JOB)
        assert_one_machine_result(client, job, RATINGS)
        assert not [note for note in client.job(job).notes if "worker" in note]


def test_far_workers_come_last_and_so_are_the_spares():
    workers = [SimpleNamespace(alive=True, state=None, distance=d) for d in (0.5, 0.02, 0, 0.3)]
    assert [worker.distance for worker in plannable(workers, 1)] == [0.02, 0, 0.5, 0.3]
