"""The client of each release works with the current master."""

import json

import numpy as np
import pytest
from pydantic import TypeAdapter

from coded_als import api
from tests.release.conftest import Release
from tests.release.options import OPTIONS
from tests.release.record import RELEASES
from tests.release.schemas import describe, expanded
from tests.support.processes import ROOT

pytestmark = pytest.mark.slow

first_release_only = pytest.mark.parametrize("release", RELEASES[:1], indirect=True)
SHORT = {"rank": 3, "max_iterations": 2}


def test_the_launcher_refuses_the_current_code(releases, tmp_path):
    with Release(releases(RELEASES[0]).folder, path=ROOT) as mixed:
        assert "not all from the release" in mixed.run(tmp_path, "response_types.py", status=1)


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


def test_it_shows_a_refusal(old, cluster):
    assert "job_0" in old("coded-als", "cancel", "job_0", "--url", cluster.url, status=1)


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
    dataset = client.upload(ratings_csv, items=b"item,title\n1,Up\n", name="titled")
    client.train(dataset, name="titled", dataset_name="titled", **SHORT)
    client.update_items("titled", [{"item": 2, "title": "Her", "price": 4.5, "tags": ["a", "b"]}])
    model = client.download("titled")
    model.save(ratings_csv.with_name("titled.npz"))
    assert old("coded-als", "recommend", "titled.npz", 1).split()[0] == model.recommend(1).items[0]
    old("read_all.py", cluster.url, client.model("titled").job)
    client.name_model("titled", None)
    client.name_dataset("titled", None)
