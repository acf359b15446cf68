import json
import os
import re
import shlex
import signal
import subprocess
from contextlib import suppress

import pytest
import scipy.sparse

from coded_als import ApiError, Client, CodedALSError
from tests.deployment.compose import Compose, address_of, find_compose
from tests.support.objectives import as_sparse, stars
from tests.support.outage import ride_out
from tests.support.processes import ROOT, closed_port, until, used
from tests.support.reference import assert_one_machine_result, noise

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1200)]

RATINGS = noise(90, 61)
JOB = {"rank": 6, "solver": "als", "scheme": "coded", "tolerance": 0, "stragglers": 2}


@pytest.fixture(scope="module")
def compose(engine, image, base_image, lacking):
    def compose(major, **variables):
        line = find_compose(major) or lacking(f"Compose version {major} is not installed")
        return Compose(engine, line, image, BASE_IMAGE=base_image, **variables)

    return compose


def two_jobs_of_each_objective(stack):
    stack.wait_for(7)
    client, ratings = stack.client, as_sparse(stars(2000, 1000, density=0.05))
    for objective in ("full", "implicit", "explicit"):
        jobs = (
            client.submit(client.upload(ratings), objective=objective, max_iterations=3)
            for _ in range(2)
        )
        yield [client.succeeded(job).seconds for job in jobs]


@pytest.mark.heavy  # CI runs other tests on the same cores
def test_a_first_job_is_about_as_quick_as_the_next(compose):
    with compose(5) as stack:
        stack.up()
        for first, second in two_jobs_of_each_objective(stack):
            print(f"{first['total']:.2f} s, then {second['total']:.2f} s")
            assert first["total"] <= 2 * second["total"] + 2


class TestSevenWorkers:
    @pytest.fixture(scope="class")
    @classmethod
    def stack(cls, compose):
        with compose(5, CODED_ALS_API_TOKEN="a$b c", CODED_ALS_WORKER_TOKEN="inner") as stack:
            stack.up()
            yield stack

    def test_the_image_has_every_loop_compiled(self, stack):
        for first, _ in two_jobs_of_each_objective(stack):
            assert "compile" not in first
        for worker in stack.containers("worker"):  # Numba would have added to its cache
            changed = worker.exec_run(
                "diff -r -x lock /opt/coded-als/share/coded-als/compiled /tmp/numba"
            )
            assert changed.exit_code == 0, changed.output

    @pytest.mark.parametrize("fault", ["paused", "killed", "cut off"])
    def test_two_containers_fail_in_mid_job(self, stack, fault):
        stack.wait_for(7)
        network = stack.engine.networks.get(f"{stack.project}_cluster")
        do, undo = {
            "paused": (lambda c: c.pause(), lambda c: c.unpause()),
            "killed": (lambda c: c.kill(), lambda c: c.start()),
            "cut off": (network.disconnect, lambda c: network.connect(c, aliases=["workers"])),
        }[fault]
        client, victims = stack.client, stack.containers("worker")[:2]
        addresses = set(map(address_of, victims))
        job = client.submit(client.upload(RATINGS), max_iterations=400, **JOB)
        until(lambda: any(addresses & used(r) for r in client.rounds(job)))
        for victim in victims:
            do(victim)
        assert not client.job(job).ended
        rounds = assert_one_machine_result(client, job, RATINGS)
        assert not addresses & used(rounds[-1])
        stack.wait_for(5)
        for victim in victims:
            undo(victim)

    @pytest.mark.heavy
    def test_workers_pass_the_factors_to_each_other(self, stack):
        stack.wait_for(7)
        ratings = scipy.sparse.random_array((100_000, 20_000), density=1e-4, rng=0)
        options = {"objective": "implicit", "rank": 32, "max_iterations": 3, "tolerance": 0}
        job = stack.client.wait(stack.client.submit(stack.client.upload(ratings), **options))
        assert (job.state, job.plan.exchange) == ("succeeded", True)
        # Without its peers, each worker would be sent a whole factor in every round.
        smaller_factor = 20_000 * 32 * 8
        assert min(record.bytes_sent for record in stack.client.rounds(job)) < smaller_factor

    def test_services_run_healthy_unprivileged_and_unexposed(self, stack):
        stack.wait_for(7)
        until(lambda: {c.health for c in stack.containers()} == {"healthy"}, 60, pause=1)
        for container in stack.containers():
            lines = container.exec_run("cat /proc/1/status").output.decode().splitlines()
            status = dict(line.split(":\t", 1) for line in lines if ":\t" in line)
            assert set(status["Uid"].split()) == {"10001"}
            assert {int(status[f"Cap{kind}"], 16) for kind in ("Eff", "Prm", "Bnd")} == {0}
            published = [
                b["HostIp"] for bindings in container.ports.values() for b in bindings or []
            ]
            assert published == (["127.0.0.1"] if "master" in container.name else [])
        with pytest.raises(ApiError, match="CODED_ALS_API_TOKEN"):
            Client(stack.client.url).workers()

    def test_a_worker_comes_back_after_any_number_of_crashes(self, stack):
        worker = stack.containers("worker")[-1]

        def running_pid(other_than):
            worker.reload()
            state = worker.attrs["State"]
            return (
                state["Status"] == "running"
                and state["Pid"] not in (0, other_than)
                and state["Pid"]
            )

        pid = running_pid(0)
        for _ in range(4):
            os.kill(pid, signal.SIGKILL)  # `docker kill` would count as a stop
            pid = until(lambda: running_pid(pid), pause=0.1)  # noqa: B023
        # Only this policy also starts a container again after the engine or the host has restarted.
        assert {c.attrs["HostConfig"]["RestartPolicy"]["Name"] for c in stack.containers()} == {
            "unless-stopped"
        }
        stack.wait_for(7)

    def test_sigterm_stops_a_service_without_the_kill_that_follows(self, stack):
        for container in (stack.containers("worker")[0], *stack.containers("master")):
            container.stop(timeout=30)
            assert container.wait()["StatusCode"] == 0


@pytest.mark.heavy
@pytest.mark.parametrize("major", [1, 2, 5])
def test_scaling_while_the_master_runs_and_models_outlive_it(compose, major):
    with compose(major) as stack:
        client = stack.client
        stack.up(worker=5)
        stack.wait_for(5)
        assert not stack.containers("straggler")
        [master] = stack.containers("master")
        dataset = client.upload(RATINGS)
        with pytest.raises(ApiError, match="h=3 with 2 stragglers needs 13 workers; 5 are alive"):
            client.submit(dataset, h=3, **JOB)

        stack.up(worker=13)
        stack.wait_for(13)
        job = client.submit(dataset, h=3, max_iterations=10, **JOB)
        assert assert_one_machine_result(client, job, RATINGS)[0].threshold == 11

        stack.variables |= {"STRAGGLER_DELAY": "", "STRAGGLER_SLOW_SECONDS": "5"}
        stack.up(worker=5, straggler=2)
        slow = set(map(address_of, stack.containers("straggler")))
        running = slow | set(map(address_of, stack.containers("worker")))
        # Not by their count: those just removed are alive until their probes time out.
        until(lambda: {w.address for w in client.workers() if w.alive} == running, 120, pause=0.3)
        later = client.submit(dataset, max_iterations=10, **JOB)
        for record in assert_one_machine_result(client, later, RATINGS):
            assert {a.worker for a in record.answers if a.outcome == "cancelled"} == slow
        assert stack.containers("master")[0].attrs["State"]["Pid"] == master.attrs["State"]["Pid"]

        stack.run("down")
        stack.up(worker=1)
        stack.wait_for(1)
        assert_one_machine_result(client, job, RATINGS)


@pytest.mark.parametrize("major", [*(pytest.param(n, marks=pytest.mark.heavy) for n in (1, 2)), 5])
def test_the_readme_pasted_from_no_image(compose, major, ratings_csv):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    [script] = [block for block in blocks if "docker compose up" in block]
    with compose(major) as stack:
        # Without BuildKit, so that the layers of the `image` fixture serve as its cache.
        stack.variables |= {"CODED_ALS_IMAGE": f"{stack.project}:built", "DOCKER_BUILDKIT": "0"}
        script = script.replace("docker compose", shlex.join(stack.line))
        script = script.replace("http://127.0.0.1:8000", stack.client.url)
        script = script.replace("ratings.csv", str(ratings_csv))
        environment = os.environ | stack.variables | {"no_proxy": "127.0.0.1"}
        pasted = subprocess.run(
            ["bash", "-c", script],
            cwd=ROOT,
            env=environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
        stack.engine.images.remove(f"{stack.project}:built", force=True)
        assert len(json.loads(pasted.stdout.splitlines()[-1])["results"][0]["items"]) == 5, pasted
        assert (pasted.stdout + pasted.stderr).count("Successfully tagged") == 1
        logs = b"".join(container.logs() for container in stack.containers()).decode()
        assert "anyone who can reach" not in logs
        assert f"the dashboard is at {stack.client.url}" in logs


def test_a_straggler_is_delayed_or_says_why_not(compose):
    with compose(5) as stack:
        stack.up(worker=0, straggler=1)
        [straggler] = stack.containers("straggler")
        said = until(straggler.logs).decode()
        if said.startswith("netem on"):
            assert b"delay 500ms" in straggler.exec_run("tc qdisc show").output
            return
        assert "kernel has no netem" in said
        assert "CODED_ALS_SLOW_SECONDS" in said
        assert b"listens" not in straggler.logs()


@pytest.mark.fifty
def test_the_master_finds_fifty_replicas(compose):
    with compose(5) as stack:
        stack.up(worker=50)
        stack.wait_for(50, seconds=400)
        found = {worker.address for worker in stack.client.workers()}
        assert found == set(map(address_of, stack.containers("worker")))


def test_servers_behind_the_proxy_outlive_the_master_and_lose_no_event(compose):
    tokens = {f"CODED_ALS_{name}_TOKEN": name for name in ("API", "REPLICA", "SHOP")}
    front = f"127.0.0.1:{closed_port()}"
    with compose(5, CODED_ALS_PUBLISH_PROXY=front, **tokens) as stack:
        stack.up(worker=1, server=2, proxy=1)
        stack.wait_for(1)
        model = stack.client.fit(as_sparse(stars()), name="shop", rank=2)

        def tills():
            ports = (each.ports["8000/tcp"][0]["HostPort"] for each in stack.containers("server"))
            return [Client(f"127.0.0.1:{port}", token="SHOP") for port in ports]

        def all_know(user, servers):
            with suppress(CodedALSError):
                return sum(t.recommend("shop", user).results[0].known for t in tills()) == servers

        def replace_a_server():
            stack.containers("server")[0].remove(force=True)
            stack.run("up", "--detach", "--no-deps", "--scale=server=3", "server")
            until(lambda: all_know(0, 3), 120, pause=0.5)  # the third has started from the others

        until(lambda: all_know(0, 2), 90, pause=0.5)
        [master] = stack.containers("master")
        counts_once = ride_out(
            front,
            stack.client,
            1,
            kill_master=master.kill,
            restart_replica=replace_a_server,
            start_master=master.start,
            token="SHOP",
        )
        assert counts_once()
        assert [till.recommend("shop", 0).results for till in tills()] == [[model.recommend(0)]] * 3
        assert not any(b"Traceback" in each.logs() for each in stack.containers("server"))
