"""After an erasure no file holds the user, and everyone else is as before."""

import itertools
import json
import multiprocessing
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import psutil
import pytest

from coded_als import ApiError, Client
from common.accounts import Account
from master_service.jobs.erasure import finish_erasure
from master_service.storage.folder import DataFolder
from tests.serving import interrupted_erasure
from tests.serving.shop import (
    QUICK,
    Shop,
    files_holding,
    http_to,
    ratings,
    served_history,
    user,
    wait_until_level,
)
from tests.support.processes import command, frozen, killed, until

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RATINGS, ANN, BOB = ratings(), user(7), user(8)


def fill(client):
    """Store two datasets and two models that have Ann, and events of hers that neither has."""
    client.fit(RATINGS, name="shop", duplicates="latest", items=b"item,title\ni1,Up\n", **QUICK)
    for _ in ("taken in", "waiting"):
        client.refresh("shop") if _ == "waiting" else None
        events = [
            {"user": name, "item": f"i{n}", "value": 2} for n in range(30) for name in (ANN, BOB)
        ]
        client.send_events("shop", [each | {"id": f"{_} {each}"} for each in events])


@pytest.mark.slow
def test_a_user_goes_from_the_master_its_replicas_and_the_workers(shop, client):
    fill(client)
    client.send_events("shop", [{"user": "only@events", "item": "i1"}])
    (_, old), (_, old_data) = client.models(), client.datasets()
    before = client.download(old), client.entries(old_data), client.recommend("shop", BOB)
    with shop.replica() as replica, shop.replica() as away:
        folders = shop.data_dir, replica.folder, away.folder
        assert all(files_holding(folder, ANN) for folder in folders)
        with http_to(f"http://{shop.workers[0].address}") as worker, killed([away]):
            assert worker.get("/healthz").json()["shares"]
            done = command("erase", ANN, "only@events", "stranger", "--url", replica.url)
            assert "Erased 2 of 3 users, from 2 datasets, 2 models and 61 events" in done.stdout
            assert "warning: 1 id matched no user" in done.stderr
            assert files_holding(shop.data_dir, ANN) == []
            assert not worker.get("/healthz").json()["shares"]
        for each in (replica, away):
            wait_until_level(each)
            assert served_history(each.url, ANN) is None
            assert served_history(each.url, BOB) == served_history(shop.url, BOB)
        assert client.recommend("shop", BOB) == before[2]

        client.name_model("shop", old)
        client.name_dataset("shop", old_data)
        assert client.entries("shop").equals(before[1].filter(pl.col("user") != ANN))
        others = [name for name in before[0].user_ids if name != ANN]
        assert client.download("shop").recommend_many(others) == before[0].recommend_many(others)
        assert not client.recommend("shop", ANN).results[0].known
        assert (client.model("shop").users, client.dataset("shop").users) == (39, 39)
        wait_until_level(replica)
        assert client.refresh("shop").state == "succeeded"
        for name, folder in itertools.product([ANN, "only@events"], folders):
            assert files_holding(folder, name) == []
    values = [shop.data_dir / "datasets" / old_data.id / "values.npy"]
    assert values[0].samefile(shop.data_dir / "models" / old.id / "history_values.npy")


def test_a_job_under_way_starts_again_without_the_user(shop, client):
    dataset = client.upload(RATINGS)
    job = client.submit(dataset, objective="implicit", rank=4, max_iterations=10**4, tolerance=0)
    until(lambda: client.job(job).iteration > 1, 60)
    with frozen(shop.workers):
        queued = client.submit(dataset, **QUICK)
        assert client.erase(ANN).datasets == [dataset.id]
        assert not [*shop.data_dir.glob("checkpoints/*")]
    rounds = client.job(job).rounds
    until(lambda: client.job(job).rounds > rounds + 4)
    client.cancel(job)
    assert len(client.result(queued).user_ids) == 39
    assert client.wait(job).state == "cancelled"
    assert files_holding(shop.data_dir, ANN) == []


def test_a_job_whose_users_are_all_erased_fails_and_its_waiters_hear_of_it(shop, client):
    job = client.submit(
        client.upload(RATINGS), objective="implicit", max_iterations=10**4, tolerance=0
    )
    with frozen(shop.workers), http_to(shop.url) as http, ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(http.get, f"/v1/jobs/{job.id}?wait=3600", timeout=60)
        time.sleep(0.2)
        client.erase(RATINGS["user"].unique().to_list())
        assert "erased" in waiting.result().json()["error"]
        assert 'coded_als_jobs_total{outcome="failed"} 1.0' in http.get("/metrics").text


@pytest.mark.slow
def test_a_burst_of_erasures_waits_for_an_extension_and_leaves_it_without_the_users(shop, client):
    client.upload(RATINGS, name="shop")
    [reader] = psutil.Process(shop.master.process.pid).children()
    reader.suspend()
    with ThreadPoolExecutor(60) as pool:
        extension = pool.submit(client.upload, RATINGS.tail(1), extends="shop")
        until(lambda: len([*shop.data_dir.glob("datasets/*")]) == 2)
        erasures = [pool.submit(client.erase, user(n % 10)) for n in range(55)]
        time.sleep(1)
        assert client.dataset("shop").users == 40
        reader.resume()
        assert sum(each.result().users for each in erasures) == 10
    assert client.dataset(extension.result()).users == 30
    assert files_holding(shop.data_dir, ANN) == []


@pytest.mark.slow
def test_a_replica_tells_two_erasures_of_one_restored_model_apart(tmp_path):
    with Shop(DATA_DIR=tmp_path / "data") as shop, shop.client() as client:
        client.fit(RATINGS, name="shop", **QUICK)
        client.backup(tmp_path / "backup.tar")
        client.erase(BOB)
        with shop.replica() as replica, Client(replica.url) as through:
            with killed([shop.master]):
                shutil.rmtree(shop.data_dir)
            shop.wait_until_master_is_ready()
            with killed([replica]):
                client.restore(tmp_path / "backup.tar")
                client.erase(ANN)
            wait_until_level(replica)
            assert files_holding(replica.folder, ANN) == []
            with killed([shop.master]):
                shutil.rmtree(shop.data_dir)
            until(lambda: json.loads((replica.folder / "manifest.json").read_text())["is_orphaned"])
            time.sleep(1)  # the serving process looks ten times a second
            with pytest.raises(ApiError, match="erase after its restore"):
                through.erase(BOB)


def test_matrices_long_ids_and_the_last_user(shop, client):
    matrix = np.arange(12.0).reshape(4, 3) ** 2
    dense = client.upload(matrix)
    client.train(dense, name="dense", rank=1)
    ids = [*(f"u{n}" for n in range(20_000)), "L" * 500]
    long = client.upload(pl.DataFrame({"user": ids, "item": ["a", "b", "c"] * 6667}))
    alone = client.upload(pl.DataFrame({"user": [ANN] * 2, "item": ["a", "b"]}), name="alone")
    client.train(alone, name="alone", rank=1)
    assert client.erase([0, 3, "L" * 500, ANN]).users == 4
    assert client.entries(dense)["value"].to_list() == matrix[1:3].ravel().tolist()
    assert client.download("dense").user_ids.tolist() == ["1", "2"]
    assert sorted(client.entries(long)["user"]) == sorted(ids[:-1])
    assert alone.id not in [dataset.id for dataset in client.datasets()]
    assert client.recommend("alone", history=["a"]).results[0].items == ["b"]
    assert client.predict("alone", [ANN], ["a"]).scores == [None]
    assert client.download("alone").to_frame().is_empty()
    assert files_holding(shop.data_dir, ANN) == files_holding(shop.data_dir, "L" * 500) == []


@pytest.mark.slow
def test_an_erasure_that_is_killed_at_any_step_is_finished_or_has_not_begun(tmp_path):
    with Shop(DATA_DIR=tmp_path / "full") as shop, shop.client() as client:
        fill(client)
        bobs = served_history(shop.url, BOB)
    forks, outcomes = multiprocessing.get_context("forkserver"), []
    for step in itertools.count():
        root = tmp_path / str(step)
        subprocess.run(["cp", "-a", tmp_path / "full", root], check=True)
        process = forks.Process(target=interrupted_erasure.main, args=(root, ANN, step))
        process.start()
        process.join(60)
        if process.exitcode != -signal.SIGKILL:
            break
        folder = DataFolder(root, Account(1 << 30))
        finish_erasure(folder)
        records = [*folder.datasets.records.all(), *folder.models.records.all()]
        outcomes.append({record.users for record in records})
        assert (outcomes[-1] == {39}) == (files_holding(root, ANN) == []), step
        assert len(records) == 4
        assert all(
            folder.models.read(model).is_consistent() for model in folder.models.records.ids()
        )
        found = folder.served.load("shop").with_latest_events([BOB]).history(BOB)
        assert dict(zip(found.items, found.values, strict=True)) == bobs
    assert process.exitcode == 0
    assert len(outcomes) > 20
    assert outcomes == [{40}] * 2 + [{39}] * (len(outcomes) - 2)

    # A real master finishes one too.
    root = tmp_path / "master"
    subprocess.run(["cp", "-a", tmp_path / "full", root], check=True)
    process = forks.Process(target=interrupted_erasure.main, args=(root, ANN, step // 2))
    process.start()
    process.join(60)
    assert files_holding(root, ANN)
    with Shop(DATA_DIR=root):
        assert files_holding(root, ANN) == []
