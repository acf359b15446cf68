import json

import numpy as np
import pytest

from coded_als import ApiError, Client
from coded_als.loopback.cluster import Cluster
from tests.support.processes import closed_port, until
from tests.support.reference import least_loss, noise, scores

ENDLESS = {"rank": 2, "solver": "als", "tolerance": 0, "max_iterations": 100_000}


def refusal(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    return response.json()["detail"]


@pytest.mark.parametrize("regularization", [0, 3.0])
def test_it_stops_on_tolerance_with_balanced_factors_and_their_loss(client, regularization):
    ratings = noise(30, 45)
    options = {"tolerance": 1e-7, "max_iterations": 900, "regularization": regularization}
    job = client.wait(client.submit(client.upload(ratings), rank=5, solver="als", **options))
    assert job.converged
    assert job.iteration < 900
    assert job.seconds.keys() >= {"queue", "prepare", "iterate", "finish", "total"}
    model = client.download(job.model)
    u, v = model.user_factors, model.item_factors
    loss = ((ratings - u @ v.T) ** 2).sum() + regularization * ((u**2).sum() + (v**2).sum())
    assert job.loss == pytest.approx(loss, rel=1e-10)
    assert job.loss == pytest.approx(least_loss(ratings, 5, regularization), rel=1e-4)
    sigma = np.diag(u.T @ u)
    assert np.all(np.diff(sigma) < 0)
    for factor in (u, v):
        np.testing.assert_allclose(factor.T @ factor, np.diag(sigma), atol=1e-9)


@pytest.mark.parametrize(
    ("ratings", "supported"),
    [
        (noise(40, 2) @ noise(2, 30, 2), 2),
        (noise(3, 20), 3),
        (np.ones((1, 1)), 1),
        (np.zeros((4, 5)), 0),
    ],
)
def test_a_rank_beyond_the_matrix_gives_finite_factors_and_says_so(client, ratings, supported):
    job = client.wait(client.submit(client.upload(ratings), rank=8))
    model = client.download(job.model)
    assert model.item_factors.shape == (ratings.shape[1], 8)
    np.testing.assert_allclose(scores(model), ratings, atol=1e-8)
    assert any(f"only {supported} factors are non-zero" in note for note in job.notes)


def test_long_jobs_queue_in_order_for_four_places_and_short_ones_pass_them(client):
    dataset = client.upload(noise(20, 10))
    first, *others, fifth, sixth = (client.submit(dataset, **ENDLESS) for _ in range(6))
    assert (others[-1].place, fifth.place, sixth.place) == (None, 1, 2)
    assert "MAX_RUNNING_JOBS" in fifth.waiting_for
    rest = [client.wait(client.submit(dataset, rank=2), timeout=60)]
    for delete, needed in [(client.delete_dataset, dataset), (client.delete_job, first)]:
        with pytest.raises(ApiError, match="and needs this"):
            delete(needed)
    client.cancel(first)
    until(lambda: client.job(fifth).rounds)
    assert (client.job(sixth).state, client.job(sixth).place) == ("queued", 1)
    assert {client.cancel(job).state for job in (sixth, fifth, *others)} == {"cancelled"}
    assert client.cancel(rest[0]).state == "succeeded"


def test_an_idempotency_key_makes_one_job(client):
    dataset = client.upload(noise(20, 10))
    first, again = (client.submit(dataset, rank=2, idempotency_key=dataset.id) for _ in range(2))
    assert first.id == again.id
    with pytest.raises(ApiError, match="use a new key"):
        client.submit(dataset, rank=3, idempotency_key=dataset.id)
    client.wait(first)


def test_events_give_each_round_once_and_then_the_end(client, http):
    job = client.submit(client.upload(noise(20, 10)), **ENDLESS | {"max_iterations": 60})
    lines = http.get(f"/v1/jobs/{job.id}/events").text.splitlines()
    events = [json.loads(line.removeprefix("data:")) for line in lines if line.startswith("data:")]
    assert [event["number"] for event in events if "number" in event] == list(range(1, 61))
    assert events[-1]["state"] == "succeeded"


def test_records_can_be_paged_and_deleted(cluster, client, http):
    datasets = [client.upload(noise(5, 4)) for _ in range(3)]
    assert client.datasets(limit=2, offset=1) == datasets[1::-1]
    job = client.wait(client.submit(datasets[0], rank=1))
    for kind, record in [("datasets", datasets[0].id), ("jobs", job.id), ("models", job.model)]:
        assert http.get(f"/v1/{kind}/{record}").json()["id"] == record
        assert http.delete(f"/v1/{kind}/{record}").status_code == 204
        assert record in refusal(http.get(f"/v1/{kind}/{record}"), 404)
        assert not list(cluster.data_dir.rglob(record))


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"rank": 0}, 422, "rank: Input should be greater than or equal to 1"),
        ({"rnak": 3}, 422, "rnak: unknown field"),
        ({"h": 3, "stragglers": 2}, 409, "h=3 with 2 stragglers needs 13 workers; 7 are alive"),
        ({"stragglers": 7}, 409, "needs 8 workers; 7 are alive"),
        ({"dataset": "nope"}, 404, "there is no dataset 'nope'"),
    ],
)
def test_a_bad_job_is_refused_with_its_cause(client, http, fields, status, words):
    spec = {"dataset": client.upload(noise(5, 4)).id} | fields
    assert words in refusal(http.post("/v1/jobs", json=spec), status)


@pytest.mark.parametrize("route", ["jobs/x", "jobs/x/rounds", "jobs/x/events", "models/x/factors"])
def test_an_unknown_id_is_named(http, route):
    assert "'x'" in refusal(http.get(f"/v1/{route}"), 404)


def test_a_bad_file_is_refused_and_leaves_nothing(cluster, client, http):
    before = set(cluster.data_dir.glob("datasets/*"))
    assert "empty" in refusal(http.post("/v1/datasets", content=b""), 422)
    nan = b"user,item,rating\n1,1,4\n1,2,NaN\n"
    assert "line 3" in refusal(http.post("/v1/datasets", content=nan), 422)
    with pytest.raises(ApiError, match="row 1, column 0"):
        client.upload(np.array([[1, 2], [np.nan, 3]]))
    assert set(cluster.data_dir.glob("datasets/*")) == before


@pytest.mark.slow
@pytest.mark.heavy
def test_workers_are_known_by_instance_and_none_is_a_clear_refusal():
    with Cluster(1) as cluster, Client(cluster.url) as client:
        dataset, worker = client.upload(noise(9, 6)), cluster.workers[0]
        job = client.wait(client.submit(dataset, rank=2))
        assert (job.plan.workers, job.plan.threshold, job.plan.stragglers) == (1, 1, 0)

        cluster.master.stop(grace=10)
        names = [worker.address, f"localhost:{worker.port}", f"[::ffff:127.0.0.1]:{worker.port}"]
        cluster.master.settings["WORKERS"] = ",".join([*names, f"127.0.0.1:{closed_port()}"])
        cluster.master.start()
        assert sum(worker.alive for worker in client.workers()) == 1
        assert client.job(job) == job
        assert client.download(job.model).user_factors.shape == (9, 2)

        worker.stop()
        until(lambda: not any(worker.alive for worker in client.workers()))
        with pytest.raises(ApiError, match="no workers are alive"):
            client.submit(dataset)
