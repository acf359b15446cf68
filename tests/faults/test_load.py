"""No request takes the master down: each is served or refused, and what it held is freed."""

import json
import os
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import httpx
import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from coded_als import ApiError, Client, Model, api
from coded_als.data.synthetic import generate
from coded_als.loopback.cluster import Cluster
from common.accounts import Account
from master_service.storage import backups
from master_service.storage.folder import DataFolder
from tests.faults.conftest import FaultyCluster
from tests.support.processes import master_of, metric, until
from tests.support.reference import noise

pytestmark = pytest.mark.slow
WORK = 'memory_bytes{kind="work"}'


@pytest.fixture(scope="module")
def tight(_four_workers, tmp_path_factory):
    """A master with room for two exports, which drops a stalled client soon. It has a model."""
    generate(600, 3000, 60_000).write_csv(path := tmp_path_factory.mktemp("load") / "r.csv")
    settings = {"MEMORY_BUDGET": "100MiB", "STALLED_SECONDS": 1.5}
    with master_of(_four_workers.workers, FaultyCluster, **settings) as cluster:
        with Client(cluster.url) as client:
            client.fit(path, rank=4, max_iterations=1, name="shop")
        yield cluster
        assert "Traceback" not in cluster.master.log.read_text()


def post(cluster, route, body):
    content = body if isinstance(body, bytes) else json.dumps(body)
    headers, url = {"content-type": "application/json"}, f"{cluster.url}/v1/{route}"
    return httpx.post(url, content=content, headers=headers, trust_env=False, timeout=60)


MANY = [0.5] * 20_000
BAD = [
    (api.RecommendRequest, "models/shop/recommend", {"users": [1], "exclude": MANY}),
    (api.RecommendRequest, "models/shop/recommend", {"history": {str(n): [] for n in range(9000)}}),
    (
        api.RecommendRequest,
        "models/shop/recommend",
        {"users": MANY[:9000], "where": {"a": [{}] * 900}},
    ),
    (api.PredictRequest, "models/shop/predict", {"users": MANY, "items": MANY}),
    (api.JobSpec, "jobs", {"dataset": "shop", "tune": {"fixed": MANY}}),
    (api.PruneRequest, "prune", {f"x{n}": 1 for n in range(20_000)}),
]


@pytest.mark.parametrize(("kind", "route", "body"), BAD, ids=range(len(BAD)))
def test_a_body_is_refused_at_its_first_few_errors(tight, kind, route, body):
    with pytest.raises(ValidationError) as caught:
        kind.model_validate(body)
    assert caught.value.error_count() <= 100
    answer = post(tight, route, body)
    assert (answer.status_code, len(answer.text) < 1000) == (422, True)


def test_every_route_with_a_body_bounds_it(cluster):
    paths = httpx.get(f"{cluster.url}/openapi.json", trust_env=False).json()["paths"]
    routes = [
        (method, path.replace("{id}", "shop"))
        for path, methods in paths.items()
        for method, route in methods.items()
        if "application/json" in route.get("requestBody", {}).get("content", ())
    ]
    assert len(routes) >= 10
    with httpx.Client(base_url=cluster.url, trust_env=False, timeout=60) as http:
        for method, path in routes:
            answer = http.request(
                method, path, json=[[]] * (1_020_000 if method == "patch" else 30_000)
            )
            assert (answer.status_code, "lists and objects" in answer.text) == (413, True), path


def test_a_large_body_that_is_sound_is_served(tight):
    body = {"users": ["1"], "n": 3, "exclude": [f'[{n}, "{{' for n in range(30_000)]}
    found = post(tight, "models/shop/recommend", body).json()
    assert found == post(tight, "models/shop/recommend", body | {"exclude": []}).json()
    assert "not valid JSON" in post(tight, "prune", b"[" * 5000 + b" " * 70_000).text


def test_clients_that_stall_are_counted_and_dropped(tight):
    targets = ["models/shop/export?n=1000"] * 4 + ["datasets/shop/entries", "backup"]
    with ExitStack() as stack:
        for target in targets:
            stalled = stack.enter_context(socket.socket())
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            stalled.connect(("127.0.0.1", tight.master.port))
            stalled.sendall(f"GET /v1/{target} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        assert until(lambda: metric(tight.master, WORK)) <= 100 << 20
        assert post(tight, "models/shop/recommend", {"users": [1]}).is_success
        ended = 'request_seconds_count{route="export"} 4'
        until(lambda: ended in httpx.get(f"{tight.url}/metrics", trust_env=False).text)
        until(lambda: not metric(tight.master, WORK))
        until(lambda: not list((tight.data_dir / ".scratch").iterdir()))


def test_one_long_id_makes_no_other_longer(tight, tmp_path):
    users, long = [f"u{n}" for n in range(20_000)], "é" * 512
    frame = pl.DataFrame({"user": users, "item": ["a", "b"] * 10_000})
    with Client(tight.url) as client:
        first = client.upload(frame)
        dataset = client.upload(f"user,item\n{long},a\n".encode(), extends=first.id)
        start = client.succeeded(client.submit(first, rank=1)).model
        job = client.succeeded(client.submit(dataset, rank=1, initial_model=start))
        client.download(job.model).save(path := tmp_path / "model.npz")
        assert (
            max(dataset.size_bytes, client.model(job.model).size_bytes, path.stat().st_size) < 2e6
        )
    model = Model.load(path)
    assert model.user_ids.tolist() == sorted([*users, long])
    assert model.to_frame([long], 1).rows()[0][:3] == (long, 1, "b")
    with np.load(path, allow_pickle=False) as file:
        start, end = file["user_ids_utf8_starts"][-2:]
        assert (file["format_version"], bytes(file["user_ids_utf8"][start:end]).decode()) == (
            3,
            long,
        )


def test_entries_come_back_with_their_times(tight):
    with Client(tight.url) as client:
        first = client.upload(b"user,item,rating,date\na,x,4,2024-02-01 10:30:00.25\nb,x,3,\n")
    frame = pl.read_parquet(
        httpx.get(f"{tight.url}/v1/datasets/{first.id}/entries", trust_env=False).content
    )
    assert frame["time"].dt.epoch("ms").to_list() == [1706783400250, None]


def test_usage_is_counted_while_records_are_deleted(tmp_path):
    folder, done = DataFolder(tmp_path, Account(1 << 20)), threading.Event()

    def churn():
        for n in range(1500):
            (path := folder.models.root / str(n)).mkdir()
            path.rmdir()
        done.set()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(churn)
        while not done.is_set():
            assert folder.usage()["models"] == 0


def test_a_backup_lets_others_write_and_delete_while_it_copies(tmp_path, monkeypatch):
    folder, honest = DataFolder(tmp_path / "data", Account(1 << 20)), backups.link_or_copy
    with folder.datasets.new_folder() as own:
        np.save(own / "matrix.npy", noise(2, 2))
        size = {"users": 2, "items": 2, "entries": 4}
        folder.datasets.records.put(api.Dataset(id=own.name, reading={}, notes=[], **size))

    def meanwhile(source, target):
        with ThreadPoolExecutor(1) as other:
            other.submit(folder.datasets.delete, own.name).result(timeout=10)
        honest(source, target)

    monkeypatch.setattr(backups, "link_or_copy", meanwhile)
    with (tmp_path / "backup.tar").open("wb") as file:
        backups.write_backup(folder, file)
    assert not own.exists()
    restored = DataFolder(tmp_path / "other", Account(1 << 20))
    assert backups.restore_backup(restored, tmp_path / "backup.tar").datasets == [own.name]
    assert (restored.datasets.folder(own.name) / "matrix.npy").exists()


def test_a_full_disk_can_always_be_emptied(small_disk):
    with Cluster(0, settings={"DATA_DIR": small_disk}) as cluster, Client(cluster.url) as client:
        first, second = client.upload(noise(3, 3)), client.upload(noise(1500, 500))
        subprocess.run(f"cat /dev/zero > {small_disk}/filler", shell=True, capture_output=True)
        for _ in range(40):
            with pytest.raises(ApiError, match="disk is full"):
                client.upload(noise(200, 100))
        client.delete_dataset(second)
        assert client.upload(noise(3, 3)).entries == 9
        subprocess.run(f"cat /dev/zero >> {small_disk}/filler", shell=True, capture_output=True)
        client.delete_dataset(first)  # with no refusal before it


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "utf-8"])
def test_output_takes_any_id_and_no_control_character(tmp_path, encoding):
    name = "é千\x7f\x9b\u202e"
    (tmp_path / "r.csv").write_text(f"user,item\n{name},x\n")
    line = [sys.executable, "-m", "coded_als", "inspect", tmp_path / "r.csv"]
    run = partial(
        subprocess.check_output, env=os.environ | {"PYTHONIOENCODING": encoding}, timeout=60
    )
    shown = "latin-1" if encoding == "latin-1" else "utf-8"
    plain, document = (run([*line, *flag]).decode(shown) for flag in ([], ["--json"]))
    assert json.loads(document)["first"][0]["user"] == name
    assert "é" in plain
    assert (plain + document).replace("\n", "").isprintable()
