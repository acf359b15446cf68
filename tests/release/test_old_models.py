"""What a released client asks for gives a model that it can open, and jobs that it can read."""

import io
import json
import tomllib

import numpy as np
import pytest

from coded_als import Client, Model
from coded_als.data.synthetic import generate
from coded_als.schema.jobs import NEW_IN_0_4, JobSpec
from master_service.api.released_clients import NEW_IN_0_3
from tests.release.record import RECORDS, RELEASES
from tests.serving.shop import http_to
from tests.support.processes import ROOT, frozen, killed, master_of

pytestmark = [pytest.mark.slow, pytest.mark.workers(1)]

tuning_releases = pytest.mark.parametrize("release", RELEASES[1:], indirect=True)
# With these fixed, only `popularity` is left to search, and on `skewed_csv` it wins.
FIXED = {"objective": "full", "rank": 4, "binary": True, "spectral_power": 0}
FIXED |= {"user_damping": 0, "item_damping": 0.5}
FLAGS = "--objective full --rank 4 --binary --spectral-power 0 --user-damping 0 --item-damping 0.5"
FLAGS = FLAGS.split()


@pytest.fixture(scope="module")
def skewed_csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "skewed.csv"
    generate(users=600, items=240, entries=15_000).write_csv(path)
    return path


@tuning_releases
def test_it_opens_and_refreshes_the_model_that_it_tuned(old, client, skewed_csv, tmp_path):
    def ask(*line):
        return json.loads(old("coded-als", *line, "--url", client.url, "--json"))

    tuned = ask("tune", skewed_csv, *FLAGS, "--name", "tuned")
    assert tuned["best"] == FIXED
    assert any("popularity is not searched" in note for note in tuned["notes"])
    (tmp_path / "new.csv").write_text("user,item,rating,timestamp\nnew,1,5,1100000000\n")
    old("read_all.py", client.url, ask("refresh", "tuned", "new.csv")["id"])
    client.name_model("tuned", None)
    client.name_dataset("tuned", None)


def test_callers_that_cannot_be_0_2_keep_the_whole_search(releases, client, http, skewed_csv):
    dataset = client.upload(skewed_csv)
    assert client.succeeded(client.submit(dataset, tune={}, **FIXED)).best["popularity"] < 0
    for agent in ("curl/8.5.0", "Mozilla/5.0", http.headers["user-agent"]):
        body = FIXED | {"dataset": dataset.id, "tune": {}}
        job = http.post("/v1/jobs", json=body, headers={"user-agent": agent}).json()
        assert client.cancel(job["id"]).unsearched == []
    line = "tune", skewed_csv, *FLAGS, "--recency", 0, "--url", client.url, "--json"
    tuned = json.loads(releases("32d514a").run(skewed_csv.parent, "coded-als", *line))
    assert tuned["best"]["popularity"] < 0


def test_a_job_keeps_its_limit_through_a_restart_and_a_retry(cluster, skewed_csv):
    with master_of(cluster.workers) as own, Client(own.url) as client:
        own.wait_until_ready(1)
        body = FIXED | {"dataset": client.upload(skewed_csv).id, "tune": {}}
        with frozen(cluster.workers), http_to(own.url) as http:
            http.headers["user-agent"] = "coded-als"
            resumed, retried = (http.post("/v1/jobs", json=body).json()["id"] for _ in range(2))
            # An earlier master kept no limit, so a retry by an old client must set it.
            taken_over = client.submit(body["dataset"], tune={}, **FIXED).id
            assert client.cancel(retried).state == client.cancel(taken_over).state == "cancelled"
            with killed([own.master]):
                pass
        own.wait_until_ready(1)
        client.retry(retried)
        with http_to(own.url) as http:
            http.post(f"/v1/jobs/{taken_over}/retry", headers={"user-agent": "coded-als"})
        for job in (resumed, retried, taken_over):
            assert client.succeeded(job).best == FIXED


@tuning_releases
def test_it_handles_a_search_that_fixes_later_options(old, release, cluster, client, ratings_csv):
    def ask(*line):
        return json.loads(old("coded-als", *line, "--url", client.url, "--json"))

    dataset = client.upload(ratings_csv)
    with frozen(cluster.workers):
        job = client.submit(dataset, tune={"goal": "rating", "trials": 1}, rank=2, recency=0)
        cancelled = ask("cancel", job.id)
    for seen in (cancelled, ask("jobs")["jobs"][0], ask("retry", job.id)):
        whole = job.spec.model_dump(mode="json")
        whole["tune"]["fixed"] = [each for each in ["rank", "recency"] if each in seen["spec"]]
        assert seen["spec"] == {name: whole[name] for name in seen["spec"]}


@pytest.fixture
def long_id_csv(tmp_path):
    """One id is so long that the master does not pad the others to it."""
    users = ["é" * 500, *range(8500)]
    rows = (f"{user},{(n + k) % 7},{k + 1}\n" for n, user in enumerate(users) for k in range(2))
    (tmp_path / "long.csv").write_text("user,item,rating\n" + "".join(rows), "utf-8")
    return tmp_path / "long.csv"


def test_it_opens_its_model_of_long_ids(old, client, http, long_id_csv):
    line = "fit", long_id_csv, "--rank", 2, "--max-iterations", 2, "--url", client.url, "--json"
    model_id = json.loads(old("coded-als", *line))["model"]
    theirs, ours = Model.load(long_id_csv.with_name("model.npz")), client.download(model_id)
    assert theirs.user_ids.tolist() == ours.user_ids.tolist()
    assert theirs.recommend("é" * 500) == ours.recommend("é" * 500)
    file = http.get(f"/v1/models/{model_id}/factors", headers={"user-agent": "curl/8.5.0"}).content
    assert np.load(io.BytesIO(file))["format_version"] == 3


def test_the_master_knows_which_fields_each_release_lacks():
    def fields(commit):
        names = map(str.split, json.loads((RECORDS / f"{commit}.json").read_text()))
        return {name[2] for name in names if name[:2] == ["document", "JobSpec"] and name[2:]}

    assert fields("32d514a") - fields("22618c2") == NEW_IN_0_3
    assert JobSpec.model_fields.keys() - fields("32d514a") == NEW_IN_0_4


def test_the_current_client_states_its_version(client):
    stated = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert client._http.headers["user-agent"] == f"coded-als/{stated}"
