"""Workers pass the factors among themselves, and the master fills in for those that fail to."""

import socket

import httpx
import numpy as np
import pytest

import coded_als
from coded_als import Client
from common.wire import Frame
from tests.faults.conftest import FaultyCluster
from tests.support.objectives import all_scores, alternate, as_sparse, stars
from tests.support.processes import frozen, killed, master_of, metric, settle, until
from tests.support.reference import relative_error

RATINGS = stars(400, 300, density=0.1)
JOB = {"rank": 8, "tolerance": 0, "max_iterations": 8, "precision": "float64", "regularization": 2}
FACTOR_BYTES = 8 * 8 * np.array([400, 300])  # the fixed side's, in the two half-steps


def fit(client, dataset, **options):
    job = client.wait(client.submit(dataset, **JOB | options), timeout=100)
    assert job.state == "succeeded", job.error
    return job, all_scores(client.download(job.model))


@pytest.mark.parametrize("objective", ["implicit", "explicit"])
def test_the_master_sends_only_the_first_factor_and_the_result_is_that_of_als(
    faulty, user, objective
):
    ratings = stars(60, 45)
    options = {"objective": objective, "inner_steps": 12, "rank": 4, "max_iterations": 4}
    fetched = [metric(worker, "peer_bytes_total") for worker in faulty.workers]
    job, scores = fit(user, user.upload(as_sparse(ratings)), **options)
    assert job.plan.exchange
    assert relative_error(scores, alternate(ratings, user.download(job.model).options)) < 1e-5
    assert sum(metric(worker, "peer_bytes_total") for worker in faulty.workers) > sum(fetched)

    job, _ = fit(user, user.upload(as_sparse(RATINGS)), objective=objective)
    sent = [record.bytes_sent for record in user.rounds(job)]
    assert np.median(sent) < FACTOR_BYTES.min() < sent[0]


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["implicit", "explicit"])
def test_factors_stay_on_the_workers_until_the_end(faulty, objective):
    ratings, options = as_sparse(stars(3000, 3000, density=0.004)), JOB | {"objective": objective}
    with master_of(faulty.workers, FaultyCluster) as patient, Client(patient.url) as client:
        job, scores = fit(client, client.upload(ratings), objective=objective)
        *half_steps, users, items = client.rounds(job)
    assert (users.product, items.product, len(half_steps)) == ("gather", "gather", 16)
    assert sum(record.bytes_received for record in half_steps) < 4 * users.bytes_received
    alone = coded_als.fit(ratings, **options)
    assert relative_error(scores, all_scores(alone)) < 1e-9
    assert job.loss == pytest.approx(alone.loss, rel=1e-12)


@pytest.mark.parametrize("fault", ["lies to peers", "ignores peers"])
def test_the_master_fills_in_for_a_bad_peer_and_then_avoids_it(faulty, user, fault):
    dataset, bad = user.upload(as_sparse(RATINGS)), faulty.workers[0]
    _, expected = fit(user, dataset, objective="implicit")
    with faulty.corrupting(bad, fault):
        job, scores = fit(user, dataset, objective="implicit")
    assert relative_error(scores, expected) < 1e-9
    rounds = user.rounds(job)
    assert sum(not record.decoded for record in rounds) <= 2  # in which the master lacked a shard
    # Filling in sends a quarter of a factor to three workers; avoiding the peer sends it to one.
    assert np.median([record.bytes_sent for record in rounds]) < FACTOR_BYTES.max()
    named = f"worker {bad.address} gave a peer wrong numbers; the master filled in"
    assert job.notes == ([named] if fault == "lies to peers" else [])


@pytest.mark.slow
@pytest.mark.parametrize("fault", [frozen, pytest.param(killed, marks=pytest.mark.heavy)])
def test_a_holder_that_is_lost_in_mid_job_changes_nothing(faulty, user, fault):
    dataset, options = (
        user.upload(as_sparse(RATINGS)),
        {"objective": "explicit", "max_iterations": 40},
    )
    _, expected = fit(user, dataset, **options)
    job = user.submit(dataset, **JOB | options)
    until(lambda: user.job(job).iteration > 2, pause=0.005)
    with fault(faulty.workers[:1]):
        assert not user.job(job).ended
        assert relative_error(all_scores(user.result(job)), expected) < 1e-9


@pytest.mark.slow
@pytest.mark.heavy
def test_a_worker_without_peers_means_that_the_master_sends_everything(faulty, user):
    dataset, loner = user.upload(as_sparse(RATINGS)), faulty.workers[0]
    _, expected = fit(user, dataset, objective="implicit")
    peers = loner.settings["WORKERS"]
    try:
        with killed([loner]):
            loner.settings["WORKERS"] = ""
        settle(faulty)
        job, scores = fit(user, dataset, objective="implicit")
    finally:
        with killed([loner]):
            loner.settings["WORKERS"] = peers
    assert not job.plan.exchange
    assert relative_error(scores, expected) < 1e-9


def test_a_worker_calls_no_address_that_is_not_among_its_peers(faulty):
    with socket.create_server(("127.0.0.1", 0)) as stranger:
        holder = f"127.0.0.1:{stranger.getsockname()[1]}"
        shard = {"digest": "0" * 32, "size": 8, "holder": holder, "slot": "a"}
        exchange = {"fixed": [shard], "guess": [], "guess_offset": 0, "patience": 1}
        task = Frame({"kernel": {"name": "solve", "steps": 1}, "exchange": exchange}, {})
        slot = f"http://{faulty.workers[0].address}/v1/slots/b"
        answer = httpx.post(f"{slot}/tasks", content=bytes(task), trust_env=False)
        assert (answer.status_code, answer.json()["late"]) == (424, ["0" * 32])
        stranger.setblocking(False)
        with pytest.raises(BlockingIOError):
            stranger.accept()
