"""A master in a container of 600 MB serves or refuses what it is sent, and keeps answering."""

import io
import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import httpx
import numpy as np
import polars as pl
import pytest

from coded_als import ApiError
from tests.deployment.pair import master_and_worker
from tests.support.processes import until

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


@contextmanager
def probed(master):
    """Yield an HTTP client for the master, whose probes and metrics must answer meanwhile."""
    url, done = f"http://127.0.0.1:{master.ports['8000/tcp'][0]['HostPort']}", threading.Event()

    def probe():
        slowest = 0
        while not done.wait(0.02):
            started = time.monotonic()
            http.get("/healthz", timeout=10).raise_for_status()
            slowest = max(slowest, time.monotonic() - started)
            http.get("/metrics").raise_for_status()
        print(f"the slowest probe took {slowest:.2f} s")

    with (
        httpx.Client(base_url=url, trust_env=False, timeout=200) as http,
        ThreadPoolExecutor(1) as pool,
    ):
        probing = pool.submit(probe)
        try:
            yield http
        finally:
            done.set()
        probing.result()


@pytest.fixture(scope="module")
def shop(cramped):
    cramped[1].fit(ratings(100_000, 610, 9700), rank=8, max_iterations=1, name="shop")
    return "/v1/models/shop"


BODIES = {
    "floats": (lambda: {"users": [1], "exclude": [0.1234567] * 400_000}, 422),
    "empty lists": (lambda: {"users": [1], "exclude": [[]] * 7_000_000}, 413),
    "unknown fields": (lambda: {str(n): n for n in range(1_000_000)}, 422),
    "sound": (lambda: {"users": [1], "exclude": [f"sku-{n:022}" for n in range(10**6)]}, 200),
    "a large answer": (lambda: {"users": list(range(1, 101)), "n": 9700}, 200),
}


@pytest.mark.parametrize("name", BODIES)
def test_large_requests_at_once_are_served_or_refused(cramped, client, shop, name):
    body, status = json.dumps(BODIES[name][0]()).encode(), BODIES[name][1]
    sending = {"content": body, "headers": {"content-type": "application/json"}}
    with probed(cramped[0]) as http, ThreadPoolExecutor(6) as pool:
        answers = pool.map(
            lambda _: http.post(f"{shop}/recommend", **sending).status_code, range(6)
        )
        assert {*answers} - {503} == {status}


def test_twenty_exports_that_nobody_reads(cramped, client, shop):
    with probed(cramped[0]) as http, ExitStack() as stack:
        stalled = [stack.enter_context(socket.socket()) for _ in range(20)]
        for n, each in enumerate(stalled):
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            each.settimeout(100)
            each.connect(("127.0.0.1", http.base_url.port))
            target = f"{shop}/export?n=1000&format={['csv', 'parquet'][n % 2]}"
            each.sendall(f"GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        assert {each.recv(12).split()[1] for each in stalled} <= {b"200", b"503"}
        assert http.post(f"{shop}/recommend", json={"users": [1]}).is_success
        stack.close()
        until(lambda: 'memory_bytes{kind="work"} 0.0' in http.get("/metrics").text)


def test_one_long_id_among_many_and_a_prune(cramped, client):
    users = ["x" * 512, *map(str, range(200_000))]
    with probed(cramped[0]):
        dataset = client.upload(pl.DataFrame({"user": users, "item": np.arange(len(users)) % 50}))
        model = client.succeeded(client.submit(dataset, rank=2, max_iterations=1)).model
        assert max(dataset.size_bytes, client.model(model).size_bytes) < 15e6
        for _ in range(40):
            client.upload(b"user,item\nann,x\n")
        assert len(client.prune(keep=1).datasets) >= 40


def test_small_uploads_leave_a_full_disk_room_to_delete(engine, image):
    options = {"mem_limit": "600m", "tmpfs": {"/data": "size=40m,uid=10001,gid=10001"}}
    with (
        master_and_worker(engine, image, for_master=options) as (client, master, _),
        probed(master),
    ):
        stored, refused = [], 0
        while refused < 30:
            try:
                stored.append(client.upload(np.ones((500 if not refused else 30, 500))))
            except ApiError as refusal:
                refused += 1
                assert refusal.status == 507  # noqa: PT017
        for dataset in stored:
            client.delete_dataset(dataset)
        assert client.upload(np.ones((500, 500))).entries == 250_000
