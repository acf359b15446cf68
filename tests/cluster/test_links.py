"""Jobs on real links with delay and loss. How long they take is the suite `network`'s matter."""

import os
import shutil
import subprocess

import pytest

from benchmarks.links import Link, LinkedCluster, namespace
from coded_als import Client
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


def test_a_late_and_a_lossy_worker_change_nothing_and_the_late_one_is_the_spare():
    links = [Link(delay=500), Link(loss=20), Link(), Link()]
    with LinkedCluster(links) as cluster, Client(cluster.url) as client:
        dataset, late = client.upload(RATINGS), cluster.workers[0].address
        job = client.submit(dataset, max_iterations=30, **JOB)
        assert_one_machine_result(client, job, RATINGS)
        small = client.succeeded(client.submit(dataset, objective="explicit", rank=2, stragglers=1))
        assert late in small.plan.left_out
        assert client.job(job).notes == small.notes[1:] == []
