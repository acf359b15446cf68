"""What users stored with each released format still opens. The samples never change."""

import json
import pickle
import shutil
import signal
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from coded_als import Client, CodedALSError, Model
from coded_als.base.errors import Problem
from coded_als.loopback.cluster import Cluster
from coded_als.recommenders.files import FORMAT_VERSION
from common.accounts import Account
from master_service.storage import database
from master_service.storage.folder import DataFolder
from tests.formats import samples
from tests.serving.shop import served_history
from tests.support.processes import ROOT

FORMATS = ROOT / "tests" / "formats"


def expected(sample):
    return json.loads((sample / "expected.json").read_text())


def of_releases(*patterns):
    """Run a test on these of the files that `samples.py` wrote with each release's own code."""
    paths = sorted(path for each in patterns for path in FORMATS.glob(f"release-*/{each}"))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name} {p.name}")


def nearly(answers):
    """The same lists and mappings, with room for rounding in each number."""
    if isinstance(answers, dict):
        return {key: nearly(each) for key, each in answers.items()}
    if isinstance(answers, list):
        return [nearly(each) for each in answers]
    return pytest.approx(answers, rel=1e-4, abs=1e-5) if isinstance(answers, float) else answers


@of_releases("*.npz")
def test_a_releases_model_file_answers_as_it_did(path, tmp_path):
    model = Model.load(path)
    assert samples.model_answers(model) == nearly(expected(path.parent)[path.name])
    model.save(tmp_path / "again.npz")
    with np.load(path) as before, np.load(tmp_path / "again.npz") as after:
        assert after["format_version"] == before["format_version"] == (4, 3)["long" in path.name]


@of_releases("model.pickle")
def test_a_releases_pickled_model_answers_as_it_did(path):
    model = pickle.loads(path.read_bytes())
    assert samples.model_answers(model) == nearly(expected(path.parent)["full.npz"])


@of_releases("estimator.pickle")
def test_a_releases_pickled_estimator_answers_as_it_did(path):
    estimator = pickle.loads(path.read_bytes())
    assert samples.estimator_answers(estimator) == nearly(expected(path.parent)[path.name])


@pytest.mark.slow
@of_releases("folder", "backup.tar")
def test_a_releases_live_shop_goes_on_as_it_would_have(path, tmp_path):
    if path.is_dir():
        shutil.copytree(path, tmp_path, dirs_exist_ok=True)
    with Cluster(1, settings={"DATA_DIR": tmp_path}) as cluster, Client(cluster.url) as client:
        if path.is_file():
            client.restore(path)
        assert samples.master_answers(client) == nearly(expected(path.parent)["master"])


def test_the_current_formats_have_samples():
    assert (FORMATS / f"model-{FORMAT_VERSION}").is_dir()
    assert (FORMATS / f"data-{len(database._MIGRATIONS)}" / "folder").is_dir()
    assert (FORMATS / f"data-{len(database._MIGRATIONS)}" / "backup.tar").is_file()


@pytest.mark.parametrize("sample", sorted(FORMATS.glob("model-*")), ids=lambda path: path.name)
def test_a_model_file_opens_and_serves_as_it_did(sample):
    for name, answers in expected(sample).items():
        model = Model.load(sample / name)
        assert dict(model.recommend("ann")) == pytest.approx(answers["ann"], rel=1e-4)
        assert model.recommend("ann").titles == answers.get("titles")
        assert dict(model.recommend_for_history({"007": 5})) == pytest.approx(
            answers["new"], rel=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "sample",
    sorted([*FORMATS.glob("data-*/folder"), *FORMATS.glob("data-*/backup.tar")]),
    ids=lambda path: f"{path.parent.name} {path.name}",
)
def test_a_data_folder_or_a_backup_opens_whole_and_its_job_resumes(sample, tmp_path):
    stored, folder = expected(sample.parent), tmp_path / "folder"
    if sample.is_dir():
        shutil.copytree(sample, folder)
    with Cluster(1, settings={"DATA_DIR": folder}) as cluster, Client(cluster.url) as client:
        if sample.is_file():
            client.restore(sample)
        assert {d.id: client.entries(d)["value"].sum() for d in client.datasets()} == stored[
            "datasets"
        ]
        assert {m.id: client.download(m).loss for m in client.models()} == stored["models"]
        assert {job.id: len(client.rounds(job)) for job in client.jobs()} == stored["rounds"]
        for name, titles in stored.get("titles", {}).items():
            assert client.download(name).recommend("ann").titles == titles
            assert client.wait(client.submit(name, rank=1, holdout=0.3, split="latest")).metrics
        for dataset in client.datasets():
            if not set(dataset.names) & set(stored.get("rows", {})):  # one event for each pair
                assert dataset.events == dataset.entries == len(client.events(dataset))
        for name, rows in stored.get("rows", {}).items():
            found = client.events(name).with_columns(pl.col("time").dt.epoch("s"))
            assert list(map(list, found.rows())) == rows
            client.name_dataset(name, None)  # it has no model to serve
        for dataset in [each for each in client.datasets() if each.names]:
            name, item = dataset.names[0], client.entries(dataset)["item"][0]
            client.send_events(name, [{"user": "later", "item": item, "value": 3}])
            assert served_history(cluster.url, "later", name) == {item: 3}
        for name, histories in stored.get("histories", {}).items():
            assert {
                user: served_history(cluster.url, user, name) for user in histories
            } == histories
            [found] = client.recommend(name, "new", where={"in_stock": False}).results
            assert len(found) == client.send_events(name, stored["events"]).repeated == 1
        for job_id, loss in stored["failed"].items():
            job = client.wait(client.retry(job_id))
            assert "resumed from the checkpoint" in job.notes[-1]
            assert job.loss == pytest.approx(loss, rel=1e-4)


@pytest.mark.slow
def test_a_master_that_is_killed_in_mid_migration_loses_nothing(tmp_path):
    sample = FORMATS / "data-1"
    folder = shutil.copytree(sample / "folder", tmp_path / "folder")
    # Each run is killed a step further on: in the database's migration, then in a model's.
    for step in ("names", 1, 7):
        line = [sys.executable, "-m", "tests.faults.interrupted_migration", folder, str(step)]
        assert subprocess.run(line, cwd=ROOT, timeout=60).returncode == -signal.SIGKILL
    opened = DataFolder(folder, Account(1 << 30))
    for name, loss in expected(sample)["models"].items():
        model, before = (
            opened.served.load(name),
            Model.load(sample / "folder/models" / name / "model.npz"),
        )
        assert model.loss == loss
        assert model.recommend_many(model.user_ids) == before.recommend_many(model.user_ids)
    assert not [*folder.glob("models/*/*.npz"), *folder.rglob("*.part")]


def test_migrations_run_once_in_order_and_a_newer_format_is_refused(tmp_path, monkeypatch):
    path = shutil.copy(FORMATS / "data-1" / "folder" / "master.db", tmp_path)
    steps = ["CREATE TABLE later (x)", "INSERT INTO later SELECT id FROM jobs"]
    with monkeypatch.context() as patch:
        patch.setattr(database, "_MIGRATIONS", [*database._MIGRATIONS, *steps])
        for _ in range(2):
            opened = database.Database(path)
            assert sorted(opened.query("SELECT x FROM later")) == sorted(
                opened.query("SELECT id FROM jobs")
            )
    with pytest.raises(Problem, match="from a newer coded-als"):
        database.Database(path)

    with np.load(FORMATS / "model-1" / "full.npz") as file:
        np.savez(tmp_path / "newer.npz", **dict(file) | {"format_version": FORMAT_VERSION + 1})
    with pytest.raises(CodedALSError, match="upgrade coded-als"):
        Model.load(tmp_path / "newer.npz")
