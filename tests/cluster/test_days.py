"""An operator's days: tune, serve by name, refresh, roll back, back up and restore."""

import io
import json
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import httpx
import polars as pl
import pytest

from coded_als import ApiError, Client
from coded_als.data.synthetic import generate
from tests.support.processes import command, master_of, until

USERS = ["3", "11", "70"]  # the last one comes on the second day


@pytest.fixture
def days(tmp_path):
    made = generate(users=80, items=120, entries=2200)
    frame = pl.DataFrame({"user": made.users, "item": made.items, "rating": made.stars})
    for number, users in enumerate([range(60), range(60, 75), range(75, 80)], 1):
        frame.filter(pl.col("user").is_in(list(users))).write_csv(tmp_path / f"day{number}.csv")
    (tmp_path / "items.csv").write_text(
        "item,title\n" + "".join(f"{n},Film {n}\n" for n in range(120))
    )
    return tmp_path


def answer(http, model):
    results = (
        http.post(f"/v1/models/{model}/recommend", json={"users": USERS}).raise_for_status().json()
    )
    return json.dumps(results)


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_three_days(cluster, days):
    with (
        master_of(cluster.workers) as own,
        Client(own.url) as client,
        httpx.Client(base_url=own.url, trust_env=False, timeout=60) as http,
    ):
        heard, done, is_down = [], threading.Event(), threading.Event()

        def run(*line):
            ran = command(*line, "--url", own.url, cwd=days)
            assert ran.returncode == 0, ran.stderr
            return ran.stdout

        def serve():
            with httpx.Client(base_url=own.url, trust_env=False, timeout=60) as app:
                while not done.wait(0.01):
                    was_down = is_down.is_set()
                    try:
                        heard.append(answer(app, "shop"))
                    except httpx.TransportError:
                        assert was_down or is_down.is_set()

        def current():
            """The model that the name stands for, once the app has been answered by it."""
            model, count = client.model("shop").id, len(heard)
            until(lambda: len(heard) > count + 1 or app.done())
            return model

        run("tune", "day1.csv", "--items", "items.csv", "--name", "shop", "--trials", 4)
        with ThreadPoolExecutor(1) as pool:
            app = pool.submit(serve)
            try:
                models = [current()]
                run("refresh", "shop", "day2.csv")
                models.append(current())

                is_down.set()
                own.master.stop()
                own.master.start()
                own.wait_until_ready()
                assert current() == models[-1]
                is_down.clear()

                way_back = run("refresh", "shop", "day3.csv").splitlines()[-1].split()[1:]
                models.append(current())
                run(*way_back)
                models.append(current())
            finally:
                done.set()
            app.result()

        assert models[3] == models[1]
        infos = [client.model(model) for model in models[:3]]
        assert [info.users for info in infos] == [60, 75, 80]
        assert len({(info.rank, info.objective) for info in infos}) == 1
        answers = [answer(http, model) for model in models]
        assert [each for n, each in enumerate(heard) if not n or each != heard[n - 1]] == answers
        assert "Film " in answers[2]
        assert "(shop)" in run("models")
        assert "day3.csv" in run("datasets")
        run("delete", models[2], *(dataset.id for dataset in client.datasets()), "--force")
        assert (len(client.models()), client.datasets()) == (2, [])
        assert http.get("/healthz").json()["version"] == version("coded-als")
        assert command("--version").stdout.split() == ["coded-als", version("coded-als")]


def rewritten(backup, change):
    """The backup, with each file passed through `change`. None leaves one out."""
    with tarfile.open(backup) as old, tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as new:
        for member in old:
            content = b"" if member.islnk() else change(member.name, old.extractfile(member).read())
            if content is not None:
                member.size = len(content)
                new.addfile(member, io.BytesIO(content))
    return file.getvalue()


@pytest.mark.slow
def test_a_backup_taken_during_a_job_restores_whole_and_a_bad_one_changes_nothing(
    cluster, client, http, days
):
    client.prune(keep=1)  # what other tests have left
    client.fit(days / "day1.csv", items=days / "items.csv", rank=4, name="backed-up")
    running = client.submit("backed-up", rank=2, solver="als", tolerance=0, max_iterations=100_000)
    until(lambda: client.job(running).rounds)
    client.backup(backup := days / "backup.tar")
    client.cancel(running)
    whole = backup.read_bytes()
    bad = {
        "from the newer": rewritten(
            backup, lambda name, c: b'{"format": 99}' if name == "backup.json" else c
        ),
        "checksums": rewritten(
            backup, lambda name, c: c[:-1] + b"\x7f" if name.endswith("values.npy") else c
        ),
        "damaged": rewritten(
            backup, lambda name, c: None if name.endswith("user_factors.npy") else c
        ),
        "cut short": rewritten(backup, lambda name, c: None if name == "checksums.json" else c),
        "is damaged": whole[: len(whole) // 2],
        "not a backup": b"user,item\n",
    }
    with (
        master_of(cluster.workers[:2]) as other,
        Client(other.url) as second,
        httpx.Client(base_url=other.url, trust_env=False, timeout=60) as again,
    ):
        for words, content in bad.items():
            refusal = again.post("/v1/restore", content=content)
            assert (refusal.status_code, words in refusal.text) == (422, True), refusal.text
        assert (second.datasets(), second.models(), second.jobs()) == ([], [], [])
        assert not [*other.data_dir.glob("*/*")]

        assert running.id in second.restore(backup).jobs
        assert answer(again, "backed-up") == answer(http, "backed-up")
        assert (second.datasets(), second.models()) == (client.datasets(), client.models())
        rounds = second.job(running).rounds
        until(lambda: second.job(running).rounds > rounds)
        second.cancel(running)
        with pytest.raises(ApiError, match="empty data folder"):
            second.restore(backup)
        second.delete_dataset("backed-up", force=True)
    client.name_model("backed-up", None)
    client.name_dataset("backed-up", None)
