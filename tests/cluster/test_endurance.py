"""Cancelling must leave nothing behind. `make bench` has the times and memory of the same run."""

import signal

import psutil
import pytest

from coded_als import Client
from coded_als.loopback.cluster import Cluster
from tests.support.processes import frozen, until
from tests.support.reference import noise


@pytest.mark.heavy
@pytest.mark.slow
def test_2000_rounds_leak_no_socket_and_a_stuck_upload_does_not_block_sigterm():
    with Cluster(4) as cluster, Client(cluster.url) as client, frozen(cluster.workers[:1]):
        master = psutil.Process(cluster.master.process.pid)
        options = {"rank": 2, "solver": "als", "tolerance": 0, "max_iterations": 100_000}
        # Its shares are larger than a socket's buffers, so the frozen worker's upload sticks.
        stuck = client.submit(client.upload(noise(1500, 1500)), stragglers=2, **options)
        until(lambda: client.job(stuck).rounds > 3)
        assert client.cancel(stuck).plan.workers == 4

        job = client.submit(client.upload(noise(20, 10)), stragglers=2, **options)
        descriptors = []
        while (rounds := client.job(job).rounds) < 2000:
            descriptors.append(master.num_fds())
            until(lambda: client.job(job).rounds >= rounds + 100, pause=0.1)
        assert max(descriptors) <= descriptors[0] + 2 * len(cluster.workers)
        answers = [answer for each in client.rounds(job) for answer in each.answers]
        assert sum(answer.outcome == "cancelled" for answer in answers) >= 2000
        client.cancel(job)

        with frozen(cluster.workers[1:2]):
            job = client.submit(stuck.spec.dataset, stragglers=2, **options)
            until(lambda: client.job(job).rounds > 3)
            master.terminate()
            assert cluster.master.process.wait(timeout=10) in (0, -signal.SIGTERM)
        assert "Traceback" not in cluster.master.log.read_text()
