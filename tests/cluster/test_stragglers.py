"""Whatever happens to s workers, the result is that of one machine."""

import pytest

from tests.support.processes import frozen, killed, until, used
from tests.support.reference import assert_one_machine_result, noise

JOB = {"rank": 6, "solver": "als", "scheme": "coded", "tolerance": 0, "stragglers": 2}
RATINGS = noise(90, 61)


def assert_exact(client, job, ratings=RATINGS):
    return assert_one_machine_result(client, job, ratings)


@pytest.mark.parametrize("ratings", [RATINGS, RATINGS.T, RATINGS[:61]], ids=["m>n", "m<n", "m=n"])
@pytest.mark.parametrize("options", [{}, {"h": 2, "regularization": 1.5, "seed": 3}])
def test_no_stragglers(client, ratings, options):
    job = client.submit(client.upload(ratings), max_iterations=12, **JOB, **options)
    rounds = assert_exact(client, job, ratings)
    threshold = 5 if options else client.job(job).plan.threshold
    assert [(r.product, r.threshold, len(r.answers)) for r in rounds] == [("DB", threshold, 7)] * 12


def test_frozen_before_the_job(cluster, client):
    dataset = client.upload(RATINGS)
    with frozen(cluster.workers[:2]):
        rounds = assert_exact(client, client.submit(dataset, max_iterations=20, h=2, **JOB))
    assert {used(r) for r in rounds} == {frozenset(w.address for w in cluster.workers[2:])}
    assert all(sum(a.outcome == "cancelled" for a in r.answers) == 2 for r in rounds)


@pytest.mark.slow
def test_workers_known_to_be_silent_count_as_the_stragglers_and_join_on_waking(cluster, client):
    dataset = client.upload(RATINGS)
    with frozen(cluster.workers[:2]):
        until(lambda: sum(worker.alive for worker in client.workers()) == 5)
        job = client.submit(dataset, max_iterations=250, h=2, **JOB)
        until(lambda: client.job(job).iteration > 3)
    assert job.plan.workers == 7
    assert any(cluster.workers[0].address in used(r) for r in assert_exact(client, job))


@pytest.mark.slow
@pytest.mark.parametrize("fault", [frozen, killed])
def test_lost_during_the_job(cluster, client, fault):
    job = client.submit(client.upload(RATINGS), max_iterations=150, **JOB)
    victims = cluster.workers[3:5]
    addresses = {victim.address for victim in victims}
    until(lambda: any(addresses & used(r) for r in client.rounds(job)))
    with fault(victims):
        assert not client.job(job).ended
        rounds = assert_exact(client, job)
    assert len(rounds) == 150
    assert not addresses & used(rounds[-1])


def test_stragglers_take_turns(cluster, client):
    job = client.submit(client.upload(RATINGS), max_iterations=200, **JOB)
    for turn in range(7):
        with frozen([cluster.workers[turn], cluster.workers[turn - 3]]):
            reached = client.job(job).rounds + 3
            until(lambda: client.job(job).rounds >= reached)  # noqa: B023
    assert len({used(r) for r in assert_exact(client, job)}) >= 7


def test_random_stragglers_in_each_round(jittery):
    job = jittery.submit(jittery.upload(RATINGS), max_iterations=40, **JOB)
    assert len({used(r) for r in assert_exact(jittery, job)}) > 8
