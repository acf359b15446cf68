"""A master in a container of 600 MB serves or refuses what it is sent, and keeps answering."""

import io
import json

import numpy as np
import polars as pl
import pytest

from coded_als import ApiError
from tests.deployment.pair import master_and_worker

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1200)]


@pytest.fixture(scope="module")
def cramped(engine, image):
    """The master's container, and its client. One worker shares its network."""
    limits = {"mem_limit": "600m", "memswap_limit": "600m"}
    with master_and_worker(engine, image, for_master=limits) as (client, master, _):
        yield master, client


@pytest.fixture
def client(cramped):
    master, client = cramped
    yield client
    master.reload()
    assert (master.status, master.attrs["State"]["OOMKilled"]) == ("running", False)
    assert client.upload(b"user,item\nann,x\n").entries == 1


def ratings(count, users, items):
    rng = np.random.default_rng(0)
    columns = {"user": users, "item": items, "rating": 5}
    return pl.DataFrame({name: rng.integers(1, 1 + most, count) for name, most in columns.items()})


def as_csv(frame):
    frame.write_csv(file := io.BytesIO())
    return file.getvalue()


def wide(rows, columns):
    lines = [",".join(["user", *(f"i{n}" for n in range(columns))])]
    return "\n".join(lines + [f"u{row}" + ",3" * columns for row in range(rows)]).encode()


UPLOADS = {
    "a million columns": lambda: wide(3, 1_000_000),
    "one line of 200 MB": lambda: b"user,item,rating\na," + b"x" * 200_000_000 + b",1\n",
    "81 MB of JSON": lambda: ratings(2_100_000, 99_999, 99_999).write_json().encode(),
    "81 MB of JSON in an object": lambda: json.dumps(
        {"ratings": [[n, n, 4] for n in range(3_700_000)]}
    ).encode(),
    "20 million ratings": lambda: as_csv(ratings(20_000_000, 138_000, 27_000)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.heavy] * ("JSON" in name)) for name in UPLOADS]
)
def test_a_large_upload_is_served_or_refused_with_a_size_and_a_setting(client, name):
    try:
        outcome = f"read {client.upload(UPLOADS[name]()).entries:,} entries"
    except ApiError as refusal:
        outcome = refusal.detail
        assert refusal.status == 413  # noqa: PT017
        assert "MiB" in outcome
        assert "CODED_ALS_M" in outcome
    print(outcome)


def test_an_upload_that_fits_is_served(client):
    assert client.upload(wide(20, 50_000)).entries == 1_000_000


@pytest.mark.heavy
def test_the_largest_job_that_is_accepted_succeeds_beside_four_served_models(client):
    dataset = client.upload(ratings(1_500_000, 100_000, 20_000))
    for seed in range(4):
        job = client.succeeded(client.submit(dataset, rank=96, max_iterations=1, seed=seed))
        client._send("POST", f"/v1/models/{job.model}/similar", json={"user": 1})
    for rank in range(256, 0, -8):
        try:
            job = client.submit(dataset, rank=rank, max_iterations=3, holdout=0.001)
        except ApiError as refusal:
            assert (refusal.status, "MEMORY_BUDGET" in refusal.detail) == (409, True)  # noqa: PT017
        else:
            break
    assert rank < 256
    assert client.wait(job, timeout=600).state == "succeeded"
