"""The worker's routes, over a real socket."""

import time

import httpx
import numpy as np
import psutil
import pytest

from common.wire import Frame, decode
from tests.support.processes import until
from tests.support.reference import noise

TASK = {"kernel": {"name": "product"}, "shares": {"D": 0}}


@pytest.fixture
def worker(cluster):
    address = cluster.workers[0].address
    with httpx.Client(base_url=f"http://{address}/v1/slots", trust_env=False) as http:
        yield http
        http.delete("/a")


def load(worker, left):
    return worker.put("/a/shares/D", content=bytes(Frame({}, {"left": left})))


def multiply(worker, right, slot="a", **options):
    return worker.post(f"/{slot}/tasks", content=bytes(Frame(TASK, {"right": right})), **options)


def test_a_share_is_loaded_replaced_and_dropped(worker):
    right = noise(300, 2)
    for left in (noise(300, 7), noise(300, 400)):
        assert load(worker, left).status_code == 204
        result = decode(multiply(worker, right).content)[1]["result"]
        np.testing.assert_allclose(result, np.einsum("ji,jk->ik", left, right), atol=1e-10)
    assert multiply(worker, right, slot="b").status_code == 404
    assert "cannot multiply" in multiply(worker, right[1:]).json()["detail"]
    worker.delete("/a/shares/D")
    assert multiply(worker, right).status_code == 404


def test_an_old_version_neither_serves_nor_replaces_a_new_one(worker):
    for version in (2, 1):
        share = bytes(Frame({}, {"left": np.full((1, 1), float(version))}))
        worker.put("/a/shares/D", params={"version": version}, content=share)
    assert multiply(worker, np.ones((1, 1))).status_code == 404
    task = bytes(Frame(TASK | {"shares": {"D": 2}}, {"right": np.ones((1, 1))}))
    assert decode(worker.post("/a/tasks", content=task).content)[1]["result"] == 2


def test_a_body_that_is_no_frame_is_refused(worker):
    assert "not a frame" in worker.put("/a/shares/D", content=b"[1, 2, 3, 4]").json()["detail"]


def test_cancelled_work_is_abandoned(cluster, worker):
    process = psutil.Process(cluster.workers[0].process.pid)

    def processor_seconds():
        return sum(process.cpu_times()[:2])

    def is_idle():
        before = processor_seconds()
        time.sleep(0.2)
        return processor_seconds() - before < 0.05

    load(worker, np.ones((1000, 30_000), np.float32))
    right = np.ones((1000, 1000), np.float32)
    whole = decode(multiply(worker, right, timeout=60).content)[0]["cpu_seconds"]
    start = processor_seconds()
    for _ in range(8):
        with pytest.raises(httpx.ReadTimeout):
            multiply(worker, right, timeout=httpx.Timeout(10, read=whole / 20))
    until(is_idle)
    assert processor_seconds() - start < 4 * whole  # of the 8 that finishing them would take
