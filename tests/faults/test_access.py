"""Who may call the services."""

import socket
from contextlib import nullcontext

import httpx
import pytest

from coded_als import ApiError, Client
from coded_als.loopback.cluster import Cluster
from tests.support.processes import master_of
from tests.support.reference import noise

TOKENS = {"API_TOKEN": "outer-secret", "WORKER_TOKEN": "inner-secret", "LOG_LEVEL": "debug"}
OPEN = {"/healthz", "/readyz"}


@pytest.fixture(scope="module")
def locked():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CODED_ALS_API_TOKEN", TOKENS["API_TOKEN"])  # for the cluster's own client
        cluster = Cluster(1, settings=TOKENS).__enter__()
    yield cluster
    cluster.__exit__()


def test_every_route_but_the_probes_needs_its_services_token(locked):
    for service, other in ((locked.master, "inner-secret"), (locked.workers[0], "outer-secret")):
        with httpx.Client(base_url=f"http://{service.address}", trust_env=False) as http:
            for path, methods in http.get("/openapi.json").json()["paths"].items():
                for method in methods:
                    for headers in ({}, {"authorization": f"Bearer {other}"}):
                        status = http.request(method, path, headers=headers).status_code
                        assert status == (200 if path in OPEN else 401), path
    assert Client(locked.url, token="outer-secret").fit(noise(5, 4), rank=1)
    with pytest.raises(ApiError, match="CODED_ALS_API_TOKEN"):
        Client(locked.url, token="öuter").jobs()
    assert "secret" not in locked.master.log.read_text() + locked.workers[0].log.read_text()


def test_the_token_is_checked_before_the_body_is_read(locked):
    with socket.create_connection(("127.0.0.1", locked.master.port), timeout=20) as connection:
        connection.sendall(b"POST /v1/datasets HTTP/1.1\r\nHost: x\r\nContent-Length: 999\r\n\r\n")
        assert b" 401 " in connection.recv(1000)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_worker_with_another_token_is_listed_with_the_reason(locked):
    with master_of(locked.workers) as front:
        [worker] = Client(front.url).workers()
    assert not worker.alive
    assert "CODED_ALS_WORKER_TOKEN" in worker.error


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"origin": "http://page.example"}, 403),
        ({"origin": "null"}, 403),
        ({"origin": "http://127.0.0.1:1"}, 403),
        ({"sec-fetch-site": "cross-site"}, 403),
        ({"host": "rebound.example:8000", "origin": "http://rebound.example:8000"}, 403),
        ({"host": "127.0.0.1.example"}, 403),
        ({"host": "localhost:8000", "origin": "http://localhost:8000"}, 201),
        ({"host": "[::1]:8000"}, 201),
        ({"host": "master:8000"}, 201),
    ],
    ids=str,
)
def test_without_a_token_other_pages_and_rebound_names_are_refused(http, headers, status):
    assert http.post("/v1/datasets", content="a,b,1\n", headers=headers).status_code == status


def test_listening_beyond_loopback_without_a_token_warns(caplog, monkeypatch):
    from common.service import create_service, serve
    from worker_service.settings import WorkerSettings

    monkeypatch.setattr("uvicorn.Server.run", lambda _, sockets: sockets[0].close())
    for host, token, warns in (
        ("0.0.0.0", None, True),
        ("0.0.0.0", "t", False),
        ("127.0.0.1", None, False),
    ):
        caplog.clear()
        settings = WorkerSettings(host=host, port=0, worker_token=token)
        serve(create_service("test", settings), settings)
        assert ("set CODED_ALS_WORKER_TOKEN" in caplog.text) == warns


@pytest.mark.parametrize(
    ("host", "published", "is_refused"),
    [
        ("0.0.0.0", None, True),
        ("::", None, True),
        ("0.0.0.0", "8000", True),
        ("0.0.0.0", "127.0.0.1:8000", False),
        ("localhost", None, False),
    ],
)
def test_an_empty_token_opens_nothing_to_strangers(monkeypatch, host, published, is_refused):
    from master_service.settings import MasterSettings
    from serving_service.settings import ReplicaSettings
    from worker_service.settings import WorkerSettings

    for kind, name in [
        (MasterSettings, "API"),
        (ReplicaSettings, "SHOP"),
        (WorkerSettings, "WORKER"),
    ]:
        monkeypatch.setenv(f"CODED_ALS_{name}_TOKEN", "")
        with pytest.raises(ValueError, match="TOKEN is empty") if is_refused else nullcontext():
            assert kind(host=host, published_at=published).tokens == {}
        monkeypatch.delenv(f"CODED_ALS_{name}_TOKEN")
        assert kind(host=host, published_at=published).is_open_to_strangers == is_refused


def test_no_request_names_a_path_or_an_address(cluster, client, http):
    for name in ("../master.db", str(cluster.data_dir / "master.db"), f"{cluster.url}/healthz"):
        assert http.post("/v1/jobs", json={"dataset": name}).status_code == 404
        assert http.post("/v1/plans", json={"dataset": name}).status_code == 404
        with pytest.raises(ApiError) as refusal:
            client.download(name)
        assert refusal.value.status == 404


def test_bodies_and_sizes_are_bounded(client, http):
    model = client.wait(client.submit(client.upload(noise(5, 300)), rank=1)).model
    route = f"/v1/models/{model}/recommend"
    for request, status in [
        ({"content": b" " * (33 << 20)}, 413),
        ({"json": {"users": [0] * 10_001}}, 422),
        ({"json": {"users": [0] * 10_000, "n": 300}}, 413),
        ({"json": {"users": [0], "n": 10**7}}, 422),
        ({"content": b'{"users": ["\\ud800"]}'}, 422),
        ({"content": b'{"history": {"0": NaN}}'}, 422),
        ({"content": b"[" * 100_000}, 413),
        ({"content": b"[" * 9000}, 400),
    ]:
        response = http.post(route, headers={"content-type": "application/json"}, **request)
        assert response.status_code == status, response.text
        assert response.headers["content-type"] == "application/problem+json"
