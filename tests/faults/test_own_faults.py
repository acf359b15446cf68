"""Faults inside the master, which is run in this process so that they can be planted."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import uvicorn
from prometheus_client import CollectorRegistry

from coded_als import ApiError, Client
from coded_als.codes.fold import Fold
from coded_als.recommenders import recommender
from master_service.api import app
from master_service.cluster.schemes import blocks
from master_service.jobs import queue
from master_service.jobs.store import JobStore
from master_service.settings import MasterSettings
from tests.support.processes import until
from tests.support.reference import noise

ENDLESS = {"rank": 2, "solver": "als", "tolerance": 0, "max_iterations": 100_000}


@pytest.fixture
def own(cluster, tmp_path, monkeypatch):
    """The client of a master in this process, with real workers."""
    monkeypatch.setattr(app, "REGISTRY", CollectorRegistry())
    workers = ",".join(worker.address for worker in cluster.workers[:3])
    master = app.create_app(MasterSettings(data_dir=tmp_path, workers=workers))
    server = uvicorn.Server(uvicorn.Config(master, port=0, log_config=None, ws="none"))
    thread = threading.Thread(target=server.run, name="event loop", daemon=True)
    thread.start()
    until(lambda: server.started)
    port = server.servers[0].sockets[0].getsockname()[1]
    with Client(f"127.0.0.1:{port}", timeout=30) as client:
        yield client
        for dataset in client.datasets():
            client.delete_dataset(dataset)
    server.should_exit = True
    thread.join(30)


@pytest.mark.parametrize(
    ("scheme", "place"),
    [("coded", (Fold, "__call__")), ("replicated", (blocks, "streamed"))],
    ids=["while it is sent", "before it is sent"],
)
def test_running_out_of_memory_for_a_share_gets_its_advice(own, monkeypatch, scheme, place):
    def fail_for_shares(*arguments):
        if scheme == "coded" and len(arguments) < 3:  # an operand, which is folded whole
            return honest(*arguments)
        raise MemoryError("no room for a share")

    honest = getattr(*place)
    monkeypatch.setattr(*place, fail_for_shares)
    job = own.wait(own.submit(own.upload(noise(30, 20)), rank=2, scheme=scheme), timeout=30)
    assert job.error.startswith("the master ran out of memory (no room for a share); lower rank")


def test_a_fault_in_the_queue_shows_in_readyz_and_the_queue_recovers(own, monkeypatch):
    def is_ready():
        try:
            return own._send("GET", "/readyz").is_success
        except ApiError as refusal:
            assert "the job queue is stuck (OSError: bad sector)" in refusal.detail  # noqa: PT017
            return False

    def unfinished(store):
        if threading.current_thread().name == "jobs":
            raise OSError("bad sector")
        return honest(store)

    honest = JobStore.unfinished
    with monkeypatch.context() as patch:
        patch.setattr(JobStore, "unfinished", unfinished)
        job = own.submit(own.upload(noise(9, 6)), rank=2)
        until(lambda: not is_ready())
    assert own.wait(job, timeout=30).state == "succeeded"
    until(is_ready)


@contextmanager
def stalled(monkeypatch, module, name):
    """Hold up the next call of a function. Yields an event that tells when it has begun."""
    begun, released, honest = threading.Event(), threading.Event(), getattr(module, name)

    def stall(*arguments):
        begun.set()
        assert released.wait(60)
        return honest(*arguments)

    monkeypatch.setattr(module, name, stall)
    try:
        yield begun
    finally:
        released.set()


def test_a_job_can_be_cancelled_while_another_is_being_planned(own, monkeypatch):
    dataset = own.upload(noise(20, 10))
    running = own.submit(dataset, **ENDLESS)
    with ThreadPoolExecutor(1) as pool, stalled(monkeypatch, queue, "make_plan") as begun:
        second = pool.submit(own.submit, dataset, rank=2)
        assert begun.wait(30)
        assert own.cancel(running).state == "cancelled"
    assert own.wait(second.result(), timeout=30).state == "succeeded"


def test_no_id_index_is_built_on_the_event_loop(own, monkeypatch):
    def index(*arguments):
        builders.append(threading.current_thread().name)
        return honest(*arguments)

    builders, honest = [], recommender.Index
    monkeypatch.setattr(recommender, "Index", index)
    path = f"/v1/models/{own.wait(own.submit(own.upload(noise(9, 6)), rank=2)).model}"
    own._send("POST", f"{path}/similar", json={"item": 0})  # loads it, and looks up no user
    assert own._send("POST", f"{path}/recommend", json={"users": [0]}).json()["results"]
    assert len(builders) == 2
    assert "event loop" not in builders
