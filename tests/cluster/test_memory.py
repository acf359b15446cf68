"""One account of the master's memory covers uploads and jobs."""

import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from coded_als import ApiError, Client
from tests.support.objectives import as_sparse, stars
from tests.support.processes import master_of, metric, until
from tests.support.reference import noise

ENDLESS = {"solver": "als", "tolerance": 0, "max_iterations": 100_000}
WORK = 'memory_bytes{kind="work"}'


@pytest.fixture(scope="module")
def tight(shared_cluster):
    with master_of(shared_cluster(2).workers, MEMORY_BUDGET="100MiB") as master:
        yield master
        with Client(master.url) as client:
            for dataset in client.datasets():
                client.delete_dataset(dataset)
        assert "Traceback" not in master.master.log.read_text()


@pytest.mark.slow
def test_reading_that_outgrows_the_room_fails_that_upload_alone(tight):
    with Client(tight.url) as client:
        with pytest.raises(ApiError, match=r"100 MiB.*CODED_ALS_MEMORY_BUDGET") as refusal:
            client.upload(b'{"ratings": [' + b"[[[[[]]]]]," * 1_000_000 + b"[1]]}")
        assert refusal.value.status == 413
        assert client.upload(noise(3, 3)).entries == 9
    assert metric(tight.master, WORK) == 0


@pytest.mark.slow
def test_work_waits_its_turn_and_a_queued_job_says_for_what(tight):
    with Client(tight.url) as client, ThreadPoolExecutor(1) as pool:
        large = client.upload(as_sparse(stars(3000, 40, density=0.1)))
        small = client.upload(noise(9, 6))
        running, queued = (
            client.submit(large, rank=512, precision="float64", **ENDLESS) for _ in range(2)
        )
        assert (queued.place, queued.waiting_for) == (
            1,
            f"the master's memory, which {running.id} holds",
        )
        assert client.wait(client.submit(small, rank=2), timeout=60).state == "succeeded"
        client.cancel(queued)
        matrix, stored = np.ones((1000, 10_000)), len(client.datasets())
        upload = pool.submit(client.upload, matrix)
        try:
            arrived = tight.data_dir / ".scratch"
            until(lambda: any(f.stat().st_size > matrix.nbytes for f in arrived.glob("*/upload")))
            with pytest.raises(TimeoutError):
                upload.result(0.5)
            # Reading it would take a fraction of that time, and leave files.
            assert len({file.parent for file in tight.data_dir.glob("datasets/*/*")}) == stored
        finally:
            client.cancel(running)
        assert upload.result(60).users == 1000


def test_reading_stops_when_its_client_leaves(cluster):
    [reader] = psutil.Process(cluster.master.process.pid).children()
    body = b"user,item,note\n" + b'1,2,"a\nb c d e,f"\n' * 3_000_000
    with socket.create_connection(("127.0.0.1", cluster.master.port), timeout=20) as connection:
        head = (
            f"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
        )
        connection.sendall(head.encode() + body)
        until(lambda: metric(cluster.master, WORK))
        before = set(cluster.data_dir.glob("datasets/*"))
    until(lambda: not reader.is_running() and not metric(cluster.master, WORK))
    until(lambda: len(before - set(cluster.data_dir.glob("datasets/*"))) == 1)


@pytest.mark.slow
def test_uploads_go_on_when_the_waiting_reader_has_been_killed(tight):
    for helper in psutil.Process(tight.master.process.pid).children():
        helper.kill()
        until(lambda helper=helper: helper.status() == psutil.STATUS_ZOMBIE)
    with Client(tight.url) as client:
        assert client.upload(noise(3, 3)).entries == 9
