"""The client and the commands of each release work with the current master."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pydantic import TypeAdapter

from coded_als import api
from tests.release.options import OPTIONS
from tests.release.programs import launch
from tests.release.record import RELEASES
from tests.release.schemas import describe, expanded
from tests.support.processes import ROOT, frozen

pytestmark = pytest.mark.slow

first_release_only = pytest.mark.parametrize("release", RELEASES[:1], indirect=True)
SHORT = {"rank": 3, "max_iterations": 2}


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory, lacking):
    """A folder with the release's packages. They are pure Python, so unpacking installs them."""
    if not (ROOT / ".git").exists():
        lacking("this is not a git checkout")
    folder = tmp_path_factory.mktemp("release")
    line = ["git", "-C", ROOT, "archive", request.param, *launch.PACKAGES]
    archive = subprocess.run(line, capture_output=True, timeout=60)
    assert archive.returncode == 0, f"fetch all history: {archive.stderr}"
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True, timeout=60)
    return folder


@pytest.fixture
def old(release, tmp_path):
    """Runs `coded-als`, or a file of `programs/`, on the release. Gives what it printed."""

    def run(*arguments, path=release, status=0):
        done = subprocess.run(
            [sys.executable, "-P", launch.__file__, release, *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(path)},
            capture_output=True,
            text=True,
            timeout=100,
        )
        assert done.returncode == status, done.stderr
        return done.stderr if status else done.stdout

    return run


def test_the_launcher_refuses_the_current_code(old):
    assert "not all from the release" in old("coded-als", "--help", path=ROOT, status=1)


def test_it_reads_all_that_the_current_client_makes(old, client, ratings_csv):
    data = {"ratings": ratings_csv, "matrix": np.random.default_rng(0).random((30, 20))}
    data["lists"] = b"a 1 2 3 6 7\nb 2 4 8\nc 1 3 4 5 9\nd 5 6 8\n"
    jobs, expected = [], []
    for name, options in OPTIONS:
        reading = {key: options[key] for key in options.keys() & api.ReadOptions.model_fields}
        training = {key: options[key] for key in options.keys() - reading.keys()}
        job = client.submit(client.upload(data[name], **reading), **SHORT | training)
        model = client.result(client.wait(job, timeout=60))
        jobs.append(job.id)
        expected.append(model.recommend(model.user_ids[0], 3, include_seen=True).scores)
    served = json.loads(old("read_all.py", client.url, *jobs))
    for row, scores, wanted in zip(OPTIONS, served, expected, strict=True):
        assert scores == pytest.approx(wanted, rel=1e-4), row


def test_every_method_of_its_client(old, cluster, ratings_csv):
    old("use_client.py", cluster.url, ratings_csv)


def test_its_commands(old, cluster, client, ratings_csv):
    def ask(*arguments):
        return json.loads(old("coded-als", *arguments, "--url", client.url, "--json"))

    fitted = ask("fit", ratings_csv, "--rank", 3, "--max-iterations", 2, "--holdout", 0.1)
    assert fitted["state"] == "succeeded"
    assert len(old("coded-als", "recommend", "model.npz", 42, "-n", 3).splitlines()) == 3
    dataset = fitted["spec"]["dataset"]
    assert ask("plan", "--dataset", dataset, "--rank", 3)["plan"]["workers"] == 7
    assert old("coded-als", "workers", "--url", client.url).count("alive") == 7
    assert fitted["model"] in old("coded-als", "jobs", "--url", client.url)

    endless = client.submit(dataset, rank=3, solver="als", max_iterations=100_000, tolerance=0)
    assert ask("cancel", endless.id)["state"] == "cancelled"
    with frozen(cluster.workers):
        queued = client.cancel(client.submit(dataset, **SHORT))
    assert ask("retry", queued.id, "--out", "again.npz")["state"] == "succeeded"
    assert Path(ratings_csv.parent, "again.npz").exists()
    assert "job_0" in old("coded-als", "cancel", "job_0", "--url", client.url, status=1)


def values(schemas):
    """What each field takes, by its path from a response type."""
    lines = {}
    for name, schema in schemas.items():
        lines |= describe(name, schema, schema.get("$defs", {}))
    return {name: set(line["takes"]) for name, line in expanded(lines).items()}


def test_no_literal_of_its_response_types_has_gained_a_value(old):
    schemas = json.loads(old("response_types.py"))
    literals = {
        name: takes
        for name, takes in values(schemas).items()
        if any(each.startswith("=") for each in takes)
    }
    assert {"Job state", "Job spec solver", "Round answers [] outcome"} <= literals.keys()
    kinds = {name: TypeAdapter(getattr(api, name)) for name in schemas}
    now = values({name: kind.json_schema(mode="serialization") for name, kind in kinds.items()})
    assert {name: now[name] - was for name, was in literals.items() if now[name] - was} == {}


@first_release_only
def test_it_lists_jobs_beside_one_of_a_rank_that_it_does_not_know(
    old, cluster, client, http, ratings_csv
):
    job = client.wait(client.submit(client.upload(ratings_csv), rank=1025, max_iterations=1))
    newest = json.loads(old("coded-als", "jobs", "--json", "--url", cluster.url))["jobs"][0]
    assert (newest["id"], newest["state"]) == (job.id, "succeeded")
    assert "rank is 1025" in newest["notes"][-1]
    assert client.jobs()[0] == job
    listed = http.get("/v1/jobs", params={"limit": 10, "offset": 0}).json()["jobs"][0]
    assert (listed["spec"]["rank"], listed["notes"]) == (1025, job.notes)


@first_release_only
@pytest.mark.parametrize(
    "options",
    [
        {"spectral_power": 1},
        {"transform": "log"},
        {"objective": "implicit", "entry_regularization": 1},
    ],
    ids=str,
)
def test_it_lists_a_model_with_later_options_and_refuses_to_misread_it(
    old, cluster, client, ratings_csv, options
):
    job = client.submit(client.upload(ratings_csv), **SHORT | options)
    client.result(job).save(ratings_csv.with_name("later.npz"))
    assert job.id in old("coded-als", "jobs", "--url", cluster.url)
    assert "upgrade coded-als" in old("coded-als", "recommend", "later.npz", 1, status=1)


def test_it_opens_a_model_with_titles_and_lists_what_has_names(old, cluster, client, ratings_csv):
    model = client.fit(ratings_csv, items=b"item,title\n1,Up\n", name="titled", **SHORT)
    model.save(ratings_csv.with_name("titled.npz"))
    assert old("coded-als", "recommend", "titled.npz", 1).split()[0] == model.recommend(1).items[0]
    old("read_all.py", cluster.url, client.model("titled").job)
    client.name_model("titled", None)
    client.name_dataset("titled", None)
