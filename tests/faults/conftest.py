from contextlib import contextmanager

import pytest

from coded_als import Client
from coded_als.loopback.cluster import Cluster
from tests.support.processes import settle

IMPATIENT = {
    "WORKER_TIMEOUT_SECONDS": 1.5,
    "WORKER_WAIT_SECONDS": 2,
    "SET_ASIDE_SECONDS": 0.5,
    "CHECKPOINT_SECONDS": 0,
    "SHARE_EXPIRY_SECONDS": 3,
}


class FaultyCluster(Cluster):
    def add_service(self, module, port):
        stand_in = {"worker_service": "corruptible", "master_service": "eager_master"}[module]
        return super().add_service(f"tests.faults.{stand_in}", port)

    @contextmanager
    def corrupting(self, worker, fault):
        path = worker.settings["FAULTS"] / worker.settings["NAME"]
        path.write_text(fault)
        try:
            yield
        finally:
            path.unlink()

    def crash_master(self):
        self.master.process.kill()
        self.master.process.wait()
        self.master.start()


@pytest.fixture(scope="session")
def _four_workers(tmp_path_factory):
    with FaultyCluster(
        4, settings=IMPATIENT | {"FAULTS": tmp_path_factory.mktemp("faults")}
    ) as cluster:
        yield cluster


@pytest.fixture
def faulty(_four_workers):
    """Four corruptible workers, and a master that gives up quickly."""
    settle(_four_workers)
    yield _four_workers
    assert "Traceback" not in _four_workers.master.log.read_text()


@pytest.fixture
def user(faulty):
    with Client(faulty.url, timeout=60) as client:
        yield client
        assert [client.cancel(job) for job in client.jobs() if not job.ended] == []
