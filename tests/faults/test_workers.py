"""More failures than the plan allows for, and workers that lie."""

import httpx
import numpy as np
import psutil
import pytest

import coded_als
from coded_als import ApiError, Client
from coded_als.loopback.cluster import Cluster
from tests.faults.corruptible import FAULTS
from tests.learning.logs import grocer
from tests.support.objectives import as_sparse, stars
from tests.support.processes import command, frozen, killed, until, used
from tests.support.reference import assert_one_machine_result, noise, relative_error, scores

RATINGS = noise(90, 61)
JOB = {"rank": 5, "solver": "als", "tolerance": 0, "stragglers": 1}


def running(user, **options):
    job = user.submit(user.upload(RATINGS), **JOB | options)
    until(lambda: user.job(job).iteration > 2)
    return job


@pytest.mark.parametrize(
    ("fault", "options"),
    [
        (frozen, {"scheme": "coded"}),
        (killed, {"scheme": "replicated"}),
    ],
)
def test_too_many_losses_mean_a_new_plan_down_to_one_worker(faulty, user, fault, options):
    job = running(user, max_iterations=60, **options)
    assert user.job(job).plan.threshold > 1
    with fault(faulty.workers[1:]):
        rounds = assert_one_machine_result(user, job, RATINGS)
    assert used(rounds[-1]) == {faulty.workers[0].address}
    assert (user.job(job).plan.threshold, user.job(job).replans > 0) == (1, True)


@pytest.mark.slow
@pytest.mark.heavy
def test_too_many_losses_mean_a_smaller_h_for_the_papers_solver(cluster, client):
    job = running(client, max_iterations=40, solver="paper", h=2)
    assert client.job(job).plan.threshold == 5
    with killed(cluster.workers[4:]):
        rounds = assert_one_machine_result(client, job, RATINGS)
    job = client.job(job)
    assert (job.plan.p, job.plan.workers, job.replans) == (1, 4, 1)
    assert [r.threshold for r in rounds if r.product == "DB"][-1] == 1


@pytest.mark.slow
def test_with_no_worker_it_fails_clearly_and_a_retry_resumes(faulty, user, tmp_path):
    job = running(user, max_iterations=60)
    with frozen(faulty.workers):
        until(lambda: user.job(job).waiting_for == "workers: none is alive")
        failed = user.wait(job, timeout=30)
        assert failed.waiting_for is None
        assert "no worker has been alive for 2 s" in failed.error
    faulty.wait_until_ready()
    assert command("retry", job.id, "--url", faulty.url, cwd=tmp_path).returncode == 0
    rounds = assert_one_machine_result(user, job, RATINGS)
    assert sum(record.decoded for record in rounds) == 60  # none was done twice
    assert f"after iteration {failed.iteration}" in user.job(job).notes[-1]
    until(lambda: not list(faulty.data_dir.glob(f"checkpoints/{job.id}*")))
    with pytest.raises(ApiError, match="only a failed or cancelled job"):
        user.retry(job)


@pytest.mark.slow
def test_a_restarted_worker_takes_its_slot_and_a_new_one_grows_the_plan(faulty, user):
    late, restarted = faulty.workers[:2]

    def serves(worker):
        return any(
            worker.address in used(r) for r in user.rounds(job, offset=user.job(job).rounds - 2)
        )

    with killed([late]):
        until(lambda: sum(worker.alive for worker in user.workers()) == 3)
        job = running(user, max_iterations=10**5, scheme="replicated")
        with killed([restarted]):
            until(lambda: not serves(restarted))
        until(lambda: serves(restarted))
        assert (user.job(job).plan.workers, user.job(job).replans) == (3, 0)
    until(lambda: serves(late))
    assert (user.cancel(job).plan.workers, user.job(job).replans) == (4, 1)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_newcomer_with_too_little_memory_is_left_out(faulty, user):
    small = faulty.workers[0]
    try:
        with killed([small]):
            small.settings["MEMORY_BUDGET"] = "1KiB"
            until(lambda: sum(worker.alive for worker in user.workers()) == 3)
            job = running(user, max_iterations=10**5)
        faulty.wait_until_ready()
        joined = user.job(job).seconds["total"]
        until(lambda: (now := user.job(job)).ended or now.seconds["total"] > joined + 2)
        job = user.cancel(job)
        assert (job.state, job.plan.workers) == ("cancelled", 3)
        assert f"worker {small.address} is left out: it has room for 1 KiB" in job.notes[-1]

        job = user.submit(user.upload(RATINGS), max_iterations=3, **JOB)
        assert job.plan.left_out == [small.address]
        rounds = assert_one_machine_result(user, job, RATINGS)
        assert all(answer.worker != small.address for r in rounds for answer in r.answers)
    finally:
        with killed([small]):
            del small.settings["MEMORY_BUDGET"]


@pytest.mark.slow
def test_a_slow_round_is_not_a_failure(faulty, user):
    dataset = user.upload(RATINGS)
    with faulty.corrupting(faulty.workers[0], "slow"):  # for longer than the master's timeout
        job = user.submit(
            dataset, **JOB | {"stragglers": 0, "scheme": "replicated", "max_iterations": 1}
        )
        record, _ = assert_one_machine_result(user, job, RATINGS)
    assert record.seconds > 2
    assert user.job(job).replans == 0


@pytest.mark.parametrize(
    ("fault", "options"),
    [(fault, {"scheme": "coded"}) for fault in FAULTS]
    + [("one digit", {"solver": "paper"}), ("nan", {"scheme": "replicated", "stragglers": 0})]
    + [(fault, {"scheme": "replicated"}) for fault in ("slightly off", "one digit")],
)
def test_a_liar_is_named_set_aside_and_changes_nothing(faulty, user, fault, options):
    liar, dataset = faulty.workers[0], user.upload(RATINGS)
    with faulty.corrupting(liar, fault):
        for _ in range(10):  # until the liar has been among the first to answer
            job = user.submit(dataset, max_iterations=10, **JOB | options)
            rounds = assert_one_machine_result(user, job, RATINGS)
            if notes := [note for note in user.job(job).notes if "set aside" in note]:
                break
    assert notes[0].startswith(f"worker {liar.address} was set aside: its answer")
    assert not any(liar.address in used(record) for record in rounds)
    assert {a.worker for r in rounds for a in r.answers if a.outcome == "failed"} <= {liar.address}


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.heavy)])
@pytest.mark.slow
def test_honest_workers_are_never_blamed(client, precision):
    spike = noise(300, 200)
    spike[0, 0] = 1e5
    for ratings in (np.full((2000, 300), 0.1), spike, 1e-3 * noise(50, 3), as_sparse(np.eye(40))):
        for solver, scheme in [("als", "coded"), ("paper", "coded"), ("als", "replicated")]:
            options = {"solver": solver, "scheme": scheme, "max_iterations": 2, "rank": 3}
            job = client.wait(client.submit(client.upload(ratings), precision=precision, **options))
            assert job.state == "succeeded"
            assert all(record.decoded for record in client.rounds(job))


def health_of(cluster):
    pages = (f"http://{worker.address}/healthz" for worker in cluster.workers)
    return [httpx.get(page, trust_env=False, verify=False).json() for page in pages]


def workers_in_use(cluster):
    return sum(each["memory_used"] > each["memory_kept"] for each in health_of(cluster))


@pytest.mark.slow
def test_all_shares_expire_with_a_vanished_master(faulty, user):
    job = running(user, max_iterations=10**5)
    until(lambda: workers_in_use(faulty) >= 3)
    with frozen([faulty.master]):
        until(lambda: not any(each["memory_used"] for each in health_of(faulty)), pause=0.2)
    until(lambda: workers_in_use(faulty) >= 3)  # it wakes, and loads them again
    user.cancel(job)
    until(lambda: workers_in_use(faulty) == 0)


@pytest.mark.slow
def test_slots_go_with_a_cancelled_job_and_need_not_expire():
    with Cluster(2, settings={"SHARE_EXPIRY_SECONDS": 3600}) as own, Client(own.url) as client:
        # Every round waits for every worker, so no share is still on its way at the cancellation.
        job = running(client, max_iterations=10**5, stragglers=0, scheme="replicated")
        assert workers_in_use(own) == 2
        client.cancel(job)
        until(lambda: workers_in_use(own) == 0)


@pytest.mark.parametrize(
    ("fault", "precision"),
    [
        pytest.param("wrong numbers", "float32", marks=pytest.mark.slow),
        pytest.param("one digit", "float32", marks=pytest.mark.slow),
        ("slightly off", "float64"),
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "coded"},
        {"scheme": "replicated", "user_damping": 0.5},
        {"objective": "implicit"},
        {"objective": "explicit"},
        {"objective": "explicit", "nonnegative": True},
    ],
    ids=str,
)
def test_a_liar_on_sparse_ratings_is_named_and_changes_nothing(
    faulty, user, options, fault, precision
):
    liar, dataset = faulty.workers[0], user.upload(as_sparse(stars(90, 61)))
    options = options | {"rank": 12, "max_iterations": 3, "precision": precision}
    honest = scores(user.train(dataset, **options))
    with faulty.corrupting(liar, fault):
        for _ in range(10):  # until the liar has been among the first to answer
            job = user.wait(user.submit(dataset, **options))
            error = relative_error(scores(user.download(job.model)), honest)
            assert error < (1e-3 if precision == "float32" else 1e-9)
            if job.notes:
                break
    assert job.plan.code == ("column" if options.get("scheme") == "coded" else None)
    assert job.notes == [f"worker {liar.address} was set aside: its answer has the wrong numbers"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_neighbours_that_are_damaged_on_their_way_change_nothing(faulty, user):
    def neighbours(job):
        arrays = user.download(job.model)._data.per("item")
        return {name: a for name, a in arrays.items() if name.endswith(("items", "weights"))}

    dataset = user.upload(grocer(users=80))
    honest = neighbours(user.wait(user.submit(dataset, learn={})))
    assert honest
    with faulty.corrupting(faulty.workers[0], "one neighbour"):
        for _ in range(10):  # until the liar has been asked
            job = user.wait(user.submit(dataset, learn={}))
            np.testing.assert_equal(neighbours(job), honest)
            if notes := [note for note in job.notes if "set aside" in note]:
                break
    assert notes[0].startswith(f"worker {faulty.workers[0].address} was set aside: its answer")


def test_workers_on_one_machine_share_its_memory(client):
    # Each worker's own budget is over half of the machine, and would hold this job's shares.
    machine = psutil.virtual_memory().total
    shape = {"users": 10**6, "items": 10**5, "rank": 4, "objective": "explicit", "stragglers": 0}
    alone = {"workers": 7, "worker_memory": client.workers()[0].memory_budget}
    assert client.plan(entries=machine // 16, **shape, **alone).plan.memory_bytes > machine / 8
    with pytest.raises(coded_als.ApiError, match="share its memory"):
        client.plan(entries=machine // 16, **shape)
    assert 7 * client.plan(entries=machine // 64, **shape).plan.memory_bytes < machine / 2
