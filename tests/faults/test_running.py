"""What an operator is told: of lost workers, crashes, compiling, and the limit on open files."""

import re
import resource
import sys

import psutil
import pytest

from coded_als import Client
from coded_als.loopback.cluster import Cluster
from tests.support.objectives import as_sparse, stars
from tests.support.processes import command, frozen, killed, settle, until
from tests.support.reference import noise


def test_a_lost_worker_is_a_warning_with_its_name(faulty):
    victim, start = faulty.workers[1], len(faulty.master.log.read_text())
    who = f"worker worker-2 at {victim.address} is"

    def said():
        return re.findall(rf" (\w+) {who} (\w+)", faulty.master.log.read_text()[start:])

    with frozen([victim]):
        until(lambda: ("warning", "lost") in said())
    until(lambda: said() == [("warning", "silent"), ("warning", "lost"), ("info", "alive")])


@pytest.mark.slow
def test_a_crash_in_a_job_is_logged_at_the_next_start(faulty, user):
    job = user.submit(
        user.upload(noise(90, 61)), solver="als", rank=3, tolerance=0, max_iterations=10**5
    )
    until(lambda: user.job(job).rounds)
    with killed([faulty.master]):
        pass
    until(
        lambda: re.search(
            f"warning .*died while {job.id} was running", faulty.master.log.read_text()
        )
    )
    user.cancel(job)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux changes another process's limits")
@pytest.mark.slow
def test_at_the_limit_on_open_files_no_worker_is_blamed(faulty, user):
    dataset, master = (
        user.upload(as_sparse(stars(90, 61))),
        psutil.Process(faulty.master.process.pid),
    )
    limits = master.rlimit(resource.RLIMIT_NOFILE)
    job = user.submit(dataset, objective="implicit", rank=2, tolerance=0, max_iterations=10**5)
    until(lambda: user.job(job).iteration)
    master.rlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        with frozen(faulty.workers[:1]):  # cancelled requests close their connections
            until(lambda: "limit of 3 open files" in faulty.master.log.read_text())
        job = user.wait(job, timeout=30)
    finally:
        master.rlimit(resource.RLIMIT_NOFILE, limits)
    assert "the master has reached its limit of 3 open files" in job.error
    # The frozen worker may hold the only copy of a shard, which its peers then rightly lack.
    errors = [answer.error for each in user.rounds(job) for answer in each.answers if answer.error]
    assert len(errors) == job.answers.failed
    assert [error for error in errors if "shards of a factor" not in error] == []
    settle(faulty)
    assert user.train(dataset, rank=2)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows another process's limits")
def test_services_raise_a_low_limit_on_open_files():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with Cluster(0) as cluster:
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, hard))
        try:
            with killed([cluster.master]):
                pass
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
        cluster.wait_until_ready()
        raised, _ = psutil.Process(cluster.master.process.pid).rlimit(resource.RLIMIT_NOFILE)
    assert raised == min(hard, 65_536)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_job_and_its_display_say_when_it_waits_for_the_compiler(ratings_csv, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(ratings_csv.with_name("empty")))
    with Cluster(2) as cluster, Client(cluster.url) as client:
        line = ["fit", ratings_csv, "--objective", "implicit", "--url", cluster.url]
        done = command(*line, cwd=ratings_csv.parent)
        [job] = client.jobs()
    assert "The job waits for its loops to be compiled" in done.stderr
    assert (job.state, job.waiting_for, "compile" in job.seconds) == ("succeeded", None, True)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("published", "is_warned", "dashboard"),
    [("127.0.0.1:81", False, "127.0.0.1:81"), ("81", True, "localhost:81"), ("none", False, None)],
)
def test_the_log_warns_only_of_a_port_that_strangers_reach(published, is_warned, dashboard):
    with Cluster(0, settings={"PUBLISHED_AT": published}) as cluster:
        log = cluster.master.log.read_text()
    assert ("anyone who can reach this port" in log) == is_warned
    assert re.findall("the dashboard is at http://(.*)", log) == ([dashboard] if dashboard else [])


def test_the_master_keeps_the_operators_certificates(monkeypatch, tmp_path):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ours.pem"))
    with Cluster(0) as cluster:
        # A child's environment shows what the master's has become.
        [reader] = psutil.Process(cluster.master.process.pid).children()
        assert reader.environ()["SSL_CERT_FILE"] == str(tmp_path / "ours.pem")
