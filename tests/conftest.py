import functools
import os
import shutil
import subprocess
from contextlib import ExitStack

import httpx
import pytest
from hypothesis import settings

from coded_als import Client, local_cluster
from coded_als.data.synthetic import generate
from coded_als.loopback.cluster import Cluster
from tests.support.processes import settle

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A developer's own cluster must never see the tests' traffic.
for name in [name for name in os.environ if name.startswith("CODED_ALS_")]:
    del os.environ[name]


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that lacks a tool")
    parser.addoption("--kubeconfig", help="the cluster for the tests marked `kubernetes`")
    parser.addoption("--chaos-jobs", type=int, default=10)
    parser.addoption("--chaos-seed", type=int, default=0)


@pytest.fixture(scope="session")
def lacking(request):
    """Call it with the reason why a test cannot run here."""
    return pytest.fail if request.config.getoption("--no-skips") else pytest.skip


@pytest.fixture(scope="session")
def shared_cluster():
    """Call it with a number of workers. Each cluster starts at its first use, and then stays."""
    with ExitStack() as stack:
        yield functools.cache(
            lambda count: stack.enter_context(Cluster(count, settings={"SHARE_EXPIRY_SECONDS": 4}))
        )


@pytest.fixture
def cluster(request, shared_cluster):
    """A master and seven real workers, or as many as the mark `workers` says.

    A test must leave no job, slot or traceback behind.
    """
    mark = request.node.get_closest_marker("workers")
    cluster = shared_cluster(mark.args[0] if mark else 7)
    yield cluster
    with Client(cluster.url) as client:
        left_running = [client.cancel(job) for job in client.jobs() if not job.ended]
    settle(cluster, lambda health: health["memory_used"] == health["memory_kept"])
    assert not left_running
    for service in [cluster.master, *cluster.workers]:
        log = service.log.read_text()
        service.log.write_text("")
        assert "Traceback" not in log, log


@pytest.fixture(scope="session")
def jittery():
    """The client of seven workers that each hold back three answers in ten."""
    with local_cluster(7, slow_probability=0.3, slow_seconds=0.06) as url, Client(url) as client:
        yield client


@pytest.fixture
def client(cluster):
    with Client(cluster.url, timeout=60) as client:
        yield client


@pytest.fixture
def http(cluster):
    with httpx.Client(base_url=cluster.url, trust_env=False, timeout=60, verify=False) as http:
        yield http


@pytest.fixture
def ratings_csv(tmp_path):
    generate(users=120, items=240, entries=4000).write_csv(tmp_path / "ratings.csv")
    return tmp_path / "ratings.csv"


@pytest.fixture
def small_disk(tmp_path):
    line = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(line, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root on Linux")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)
