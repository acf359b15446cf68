"""The master crashes, runs out of room, or is asked for too much."""

import io
import subprocess
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

from coded_als import ApiError, Client, CodedALSError
from coded_als.loopback.cluster import Cluster
from common.wire import Frame
from master_service.jobs.store import JobStore
from master_service.storage.database import Database
from tests.support.objectives import as_sparse, stars
from tests.support.processes import frozen, killed, until
from tests.support.reference import assert_one_machine_result, least_loss, noise
from tests.support.shapes import star_ratings

pytestmark = pytest.mark.slow  # they start masters of their own

RATINGS = noise(90, 61)
JOB = {"rank": 5, "solver": "als", "tolerance": 0}
LONG = 400  # iterations, which last long enough for the master to be stopped among them


def assert_redone_from(saved, user, job):
    """Each round has the count of iterations before it, which goes back once, to `saved`."""
    counts = [r.iteration for r in user.rounds(job) if r.decoded]
    rest = range(saved, LONG)
    assert counts == [*range(len(counts) - len(rest)), *rest]


@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_everything_accepted_outlives_the_master(faulty, user, ending):
    dataset = user.upload(RATINGS)
    done = user.wait(user.submit(dataset, max_iterations=3, **JOB))
    running, queued = (user.submit(dataset, max_iterations=n, **JOB) for n in (LONG, 3))
    until(lambda: user.job(running).iteration > 20)
    (orphan := faulty.data_dir / "datasets" / f"dataset_{'0' * 12}").mkdir()
    getattr(faulty.master.process, ending)()
    faulty.master.process.wait()
    # A slow disk makes checkpoints rare, so only a master that may finish has saved the latest.
    with np.load(faulty.data_dir / "checkpoints" / f"{running.id}.npz") as checkpoint:
        saved = int(checkpoint["number"])
    assert saved >= (20 if ending == "terminate" else 1)
    faulty.master.start()

    for job in (done, running, queued):
        rounds = assert_one_machine_result(user, job, RATINGS)
        assert [record.number for record in rounds] == list(range(1, len(rounds) + 1))
    resumed = user.job(running)
    assert resumed.notes[-1] == f"resumed from the checkpoint after iteration {saved}"
    assert_redone_from(saved, user, running)
    assert resumed.crashes == (ending == "kill")
    assert not orphan.exists()


@pytest.mark.parametrize("has_checkpoint", [True, False])
def test_a_jobs_progress_goes_back_to_its_checkpoint(faulty, user, has_checkpoint):
    job = user.submit(user.upload(RATINGS), max_iterations=LONG, **JOB)
    path = faulty.data_dir / "checkpoints" / f"{job.id}.npz"
    until(path.exists)
    early = path.read_bytes()
    saved = int(np.load(io.BytesIO(early))["number"])
    until(lambda: user.job(job).iteration > saved + 5)
    with killed([faulty.master]):
        path.unlink()
        if has_checkpoint:
            path.write_bytes(early)
    assert_one_machine_result(user, job, RATINGS)
    assert_redone_from(saved if has_checkpoint else 0, user, job)


@pytest.mark.parametrize("other", [{"item_damping": 0.5}, {"rank": 4}, {"holdout": 0.5}], ids=str)
def test_a_checkpoint_of_another_problem_is_not_resumed(faulty, user, other):
    dataset, options = user.upload(as_sparse(stars())), {"rank": 5, "precision": "float64"}
    stranger = user.submit(dataset, **options | other, tolerance=0, max_iterations=10**5)
    until(lambda: user.job(stranger).iteration > 5)
    checkpoint = (faulty.data_dir / "checkpoints" / f"{stranger.id}.npz").read_bytes()
    user.wait(user.cancel(stranger))
    with frozen(faulty.workers):
        job = user.wait(user.cancel(user.submit(dataset, **options)))
    (faulty.data_dir / "checkpoints" / f"{job.id}.npz").write_bytes(checkpoint)
    job = user.wait(user.retry(job))
    assert job.loss == pytest.approx(least_loss(np.nan_to_num(stars()), 5), rel=1e-3)
    assert not any("resumed" in note for note in job.notes)


def test_a_cancellation_that_was_acknowledged_outlives_the_master(faulty, user):
    job = user.submit(user.upload(RATINGS), max_iterations=10**5, **JOB)
    until(lambda: user.job(job).rounds)
    with killed([faulty.master]):
        # The instant between the request and the end of the job's step is too short to hit.
        JobStore(Database(faulty.data_dir / "master.db")).mark_cancelling(job.id)
    job = user.wait(job, timeout=30)
    assert (job.state, job.cancelling) == ("cancelled", False)


def test_a_client_that_loses_the_master_names_its_job_which_goes_on(faulty, user, monkeypatch):
    monkeypatch.setattr("coded_als._client.jobs._RESTART_SECONDS", 0)
    job = user.submit(user.upload(RATINGS), max_iterations=300, **JOB)
    with killed([faulty.master]), pytest.raises(CodedALSError) as lost:
        user.succeeded(job)
    assert f"{job.id} is not cancelled" in str(lost.value)
    assert "coded-als up" not in str(lost.value)
    faulty.wait_until_ready()
    assert user.wait(job, timeout=60).state == "succeeded"


def test_a_second_master_on_the_folder_is_refused(faulty):
    with pytest.raises(CodedALSError, match="another master is using"):
        Cluster(0, settings={"DATA_DIR": faulty.data_dir}).__enter__()


def test_a_full_disk_fails_the_one_request_or_job(small_disk):
    with Cluster(1, settings={"DATA_DIR": small_disk}) as cluster, Client(cluster.url) as client:
        dataset, doomed = client.upload(noise(2000, 20)), client.upload(RATINGS)
        for rows in (3000, 1500):  # too large to receive; too large to store beside the upload
            with pytest.raises(ApiError, match="disk is full") as refusal:
                client.upload(np.ones((rows, 1500), np.int32))
            assert refusal.value.status == 507
        assert len(list(small_disk.glob("datasets/*"))) == 2

        client.delete_dataset(doomed)
        job = client.wait(client.submit(dataset, rank=1000, max_iterations=1, solver="als"))
        assert "disk is full" in job.error
        assert not list(small_disk.glob("models/*"))

        client.delete_job(job)
        job = client.submit(dataset, max_iterations=10**5, **JOB)
        until(lambda: client.job(job).rounds)
        subprocess.run(f"cat /dev/zero > {small_disk}/filler", shell=True, capture_output=True)
        assert "disk is full" in client.wait(job, timeout=60).error
        (small_disk / "filler").unlink()
        assert client.train(dataset, rank=2)


def test_what_cannot_fit_is_refused_at_once():
    settings = {"MEMORY_BUDGET": "8MiB", "MAX_QUEUED_JOBS": 2}
    with Cluster(1, settings=settings) as cluster, Client(cluster.url) as client:
        dataset = client.upload(as_sparse(stars(1500, 1200, density=0.01)))
        with pytest.raises(ApiError, match=r"master would hold .*room for 8 MiB; lower rank"):
            client.submit(dataset, rank=1000)
        with pytest.raises(ApiError, match="leave out h and solver"):
            client.submit(dataset, h=1, **JOB)
        share = bytes(Frame({}, {"left": np.ones((1100, 1000))}))
        target = f"http://{cluster.workers[0].address}/v1/slots/a/shares/D"
        assert "MEMORY_BUDGET" in httpx.put(target, content=share, trust_env=False).json()["detail"]

        with frozen(cluster.workers):
            assert {client.submit(dataset, **JOB).plan.code for _ in range(2)} == {"column"}
            with pytest.raises(ApiError, match="2 jobs are waiting") as refusal:
                client.submit(dataset, **JOB)
        assert refusal.value.status == 429


def test_twenty_jobs_at_once_while_serving(client, http):
    dataset = client.upload(as_sparse(stars()))
    model = client.wait(client.submit(dataset, rank=3)).model
    objectives = ["full", "implicit", "explicit"]

    def fit(number):
        options = {"rank": 3, "max_iterations": 4, "objective": objectives[number % 3]}
        return client.wait(client.submit(dataset, **options), timeout=100)

    answered = 0
    with ThreadPoolExecutor(20) as pool:
        jobs = [pool.submit(fit, number) for number in range(20)]
        while not all(job.done() for job in jobs):
            assert http.get("/readyz").status_code == 200
            assert http.post(f"/v1/models/{model}/recommend", json={"users": [1]}).json()["results"]
            answered += 1
    assert {job.result().state for job in jobs} == {"succeeded"}
    assert answered > 20


def test_a_search_resumes_after_a_crash_without_repeating_a_trial(faulty, user):
    dataset = user.upload(star_ratings(150, 120, 3000)[0])
    calm = user.wait(user.submit(dataset, tune={"trials": 20}), timeout=100)
    job = user.submit(dataset, tune={"trials": 20})
    before = until(lambda: len(trials := user.job(job).trials) > 8 and trials, pause=0.005)
    faulty.crash_master()
    job = user.wait(job, timeout=100)
    assert (job.state, job.crashes, job.best) == ("succeeded", 1, calm.best)
    assert [trial.options for trial in job.trials] == [trial.options for trial in calm.trials]
    # A trial that ran again would have taken another time.
    assert [trial.seconds for trial in job.trials[: len(before)]] == [t.seconds for t in before]
    assert not list(faulty.data_dir.glob("checkpoints/*"))
