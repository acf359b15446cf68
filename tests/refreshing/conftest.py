import shutil

import boto3
import pytest

from benchmarks import servers
from tests.serving.conftest import client, shop  # noqa: F401
from tests.serving.shop import Shop


@pytest.fixture(scope="module")
def _shop():
    """Its worker counts as alive while it is frozen, so that a job can be held in mid-run."""
    with Shop(WORKER_TIMEOUT_SECONDS=600) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def database(lacking):
    servers.postgres_programs() or lacking("PostgreSQL is not installed")
    with servers.postgres() as address:
        yield address


@pytest.fixture(scope="session")
def _s3(lacking):
    shutil.which("minio") or lacking("MinIO is not installed")
    with servers.s3() as variables:
        yield variables


@pytest.fixture
def s3(_s3, monkeypatch):
    """A client of the S3 server, which this process and its commands are led to as well."""
    for name, value in _s3.items():
        monkeypatch.setenv(name, value)
    return boto3.Session().client("s3")
