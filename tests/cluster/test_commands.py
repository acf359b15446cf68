import csv
import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from coded_als import Client
from coded_als._cli import fit as fit_command
from tests.support.processes import closed_port, command, public_data, until

pytestmark = pytest.mark.slow


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def rated_by(user, path):
    with path.open() as file:
        return {row[1] for row in csv.reader(file) if row[0] == user}


def test_movielens_from_file_to_recommendations(tmp_path):
    ratings = public_data("ml-latest-small/ratings.csv")
    flags = "--rank 32 --solver als --workers 7 --stragglers 2 --out model.npz --json"
    fit = command("fit", ratings, *flags.split(), cwd=tmp_path)
    assert fit.returncode == 0, fit.stderr
    assert 1 <= json.loads(fit.stdout)["loss"] / 650_529.80 < 1.005
    lines = command("recommend", "model.npz", 1, cwd=tmp_path).stdout.splitlines()
    items = {line.split("\t")[0] for line in lines}
    assert len(items) == 10
    assert not items & rated_by("1", ratings)


def fit_as_module(ratings, **variables):
    line = [sys.executable, "-m", "coded_als", "fit", ratings, "--workers", "1"]
    place = {"cwd": ratings.parent, "env": os.environ | variables}
    return subprocess.run(line, capture_output=True, text=True, timeout=100, check=False, **place)


def test_fit_starts_its_cluster_without_the_users_modules(ratings_csv):
    (ratings_csv.parent / "common.py").write_text("raise SystemExit('the user module ran')")
    fit = fit_as_module(ratings_csv)
    assert fit.returncode == 0, fit.stderr
    assert len(fit.stdout.splitlines()) == 1


def test_a_service_that_cannot_start_is_one_line(ratings_csv):
    fit = fit_as_module(ratings_csv, CODED_ALS_MEMORY_BUDGET="plenty")
    assert fit.returncode == 1
    _, error = fit.stderr.splitlines()
    assert error.startswith("error: ")
    assert "CODED_ALS_MEMORY_BUDGET" in error


def test_fit_on_a_running_master_then_list(cluster, ratings_csv, tmp_path):
    url, out = ["--url", cluster.url], tmp_path / "m.npz"
    job = json.loads(command("fit", ratings_csv, "--rank", 4, "--out", out, "--json", *url).stdout)
    with np.load(out, allow_pickle=False) as model:
        row = model["user_ids"].tolist().index("7")
        ranked = model["item_ids"][np.argsort(-model["item_factors"] @ model["user_factors"][row])]
        assert model["format_version"] == 1
    seen = rated_by("7", ratings_csv)
    printed = [line.split("\t")[0] for line in command("recommend", out, 7).stdout.splitlines()]
    assert printed == [item for item in ranked if item not in seen][:10]
    assert job["id"] in command("jobs", *url).stdout
    assert command("workers", *url).stdout.count("alive") == 7
    assert command("cancel", job["id"], *url).stdout == f"{job['id']} succeeded\n"


@pytest.mark.parametrize(
    ("cores", "options", "workers"),
    [
        (1, {}, 1),
        (2, {}, 2),
        (64, {}, 8),
        (2, {"stragglers": 3}, 4),
        (2, {"h": 2}, 7),  # five answers, and the two stragglers that seven workers outrun
        (2, {"h": 3, "stragglers": 2}, 13),
        (2, {"h": 300}, 64),
    ],
)
def test_fit_starts_a_worker_a_core_or_as_many_as_needed(monkeypatch, cores, options, workers):
    monkeypatch.setattr(fit_command, "usable_cores", lambda: cores)
    assert fit_command._workers_for(options) == workers


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit ratings.csv --rank 0", "rank: Input should be greater"),
        ("fit ratings.csv --rnak 3", "--rnak"),
        ("fit ratings.csv --out nowhere/m.npz", "nowhere is not a writable folder"),
        ("fit ratings.csv --out ratings.csv", "would overwrite the input"),
        ("fit ratings.csv --url {url} --h 3 --stragglers 2", "needs 13 workers; 7 are alive"),
        ("recommend ratings.csv 1", "not a model file"),
        ("recommend absent.npz 1", "absent.npz: No such file"),
        ("recommend shop 1", "for a model on a master, give --url"),
        ("jobs --url http://127.0.0.1:{closed}", "no answer from a master"),
        ("up --port {port}", "cannot listen on port"),
    ],
)
def test_a_mistake_is_one_line(cluster, ratings_csv, line, words):
    line = line.format(url=cluster.url, port=cluster.master.port, closed=closed_port())
    result = command(*line.split(), cwd=ratings_csv.parent)
    assert result.returncode
    assert not result.stdout
    assert "Traceback" not in result.stderr
    assert result.stderr.splitlines()[-1].startswith("error: ")
    assert words in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_local_cluster_leaves_nothing_behind(tmp_path, ending):
    line = [sys.executable, "-m", "coded_als", "up", "--workers", "2", "--port", "0"]
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(
        line,
        stdout=subprocess.PIPE,
        text=True,
        cwd=tmp_path,
        env=environment,
        # A shell's background jobs inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as parent:
        try:
            assert len(Client(parent.stdout.readline().strip()).workers()) == 2
            children = psutil.Process(parent.pid).children(recursive=True)
            assert len(children) == 5  # the reaper too, and the copy that readers fork from
            next(child for child in children if "worker_service" in child.cmdline()).suspend()
            parent.send_signal(ending)
            parent.wait(20)
        finally:
            parent.kill()

    until(lambda: all(map(is_gone, children)))
    assert not list(scratch.iterdir())
    assert (tmp_path / "coded-als-data" / "master.db").exists()


def test_a_killed_fit_leaves_no_process_behind(ratings_csv):
    endless = "--workers 2 --rank 2 --solver als --tolerance 0 --max-iterations 100000"
    line = [sys.executable, "-m", "coded_als", "fit", ratings_csv, *endless.split()]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, cwd=ratings_csv.parent) as fit:
        try:
            next(said for said in fit.stderr if said.startswith("Plan"))
            children = psutil.Process(fit.pid).children(recursive=True)
        finally:
            fit.kill()
    assert len(children) == 5
    until(lambda: all(map(is_gone, children)))


def test_up_keeps_its_logs_in_the_data_folder(tmp_path):
    line = [sys.executable, "-m", "coded_als", "up", "--workers", "1", "--port", "0"]
    for _ in range(2):
        with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE) as up:
            assert up.stdout.readline().startswith(b"http://")
            up.terminate()
    logs = {path.name: path.read_text() for path in tmp_path.glob("coded-als-data/logs/*")}
    assert {name: text.count(" listens on ") for name, text in logs.items()} == {
        "master.log": 2,
        "worker-1.log": 2,
    }
