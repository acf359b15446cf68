"""The paper's protocol, and the planner against the wire."""

import itertools
import json
from contextlib import ExitStack

import numpy as np
import pytest

from coded_als import Client
from coded_als.loopback.cluster import Cluster
from tests.support.processes import command, frozen, master_of, used
from tests.support.proxy import Proxy
from tests.support.reference import (
    assert_one_machine_result,
    noise,
    paper_matrix,
    relative_error,
    scores,
    two_sided_als,
)

JOB = {"rank": 5, "max_iterations": 6, "tolerance": 0, "stragglers": 2, "h": 2}


@pytest.mark.parametrize("ratings", [noise(47, 31), noise(31, 47)], ids=["m>n", "m<n"])
@pytest.mark.parametrize("regularization", [0, 0.7])
def test_paper_equals_als_with_other_stragglers_in_each_step(jittery, ratings, regularization):
    dataset, options = jittery.upload(ratings), JOB | {"regularization": regularization}
    job = jittery.submit(dataset, solver="paper", **options)
    rounds = assert_one_machine_result(jittery, job, ratings)
    paper = jittery.download(jittery.job(job).model)
    als = jittery.train(dataset, solver="als", **options)
    assert relative_error(scores(paper), scores(als)) < 1e-9

    iteration = [("DB", 5), ("BᵀB", 3), ("BᵀE", 3), ("EG", 2)]
    steps = [("RᵀR", 4), *iteration * 6, ("BᵀB", 3), ("BF⁻¹", 2), ("RH", 5)]
    assert [(record.product, record.threshold) for record in rounds] == steps
    assert len({used(record) for record in rounds}) > 12
    # A worker that was cancelled in one step has served the next.
    assert any(used(b) - used(a) for a, b in itertools.pairwise(rounds))


def test_workers_keep_their_operands_between_steps(client):
    job = client.submit(client.upload(noise(700, 600)), solver="paper", **JOB)
    assert client.wait(job).state == "succeeded"
    fold_of_b = 300 * 5 * 8
    assert all(r.bytes_sent < fold_of_b for r in client.rounds(job) if r.product != "RH")


def test_paper_copes_with_a_rank_beyond_the_matrix(client):
    ratings = noise(20, 2) @ noise(2, 6, 2)
    model = client.fit(ratings, solver="paper", rank=8)
    np.testing.assert_allclose(scores(model), ratings, atol=1e-8)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.timeout(400)
def test_the_papers_size_with_nine_of_fifty_frozen():
    ratings = paper_matrix()
    with Cluster(50) as cluster, Client(cluster.url) as client:
        dataset = client.upload(ratings)
        with frozen(cluster.workers[:9]):
            options = {"rank": 200, "h": 6, "stragglers": 9, "max_iterations": 3, "tolerance": 0}
            model = client.train(dataset, solver="paper", **options)
        assert client.rounds(client.jobs()[0])[1].threshold == 41
    assert relative_error(scores(model), two_sided_als(ratings, 200, 3)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "h", "side"), [(5, 2, 301), (3, None, 90)])
def test_planned_bytes_are_those_on_the_wire(cluster, workers, h, side):
    with ExitStack() as stack:
        proxies = [stack.enter_context(Proxy(w.port)) for w in cluster.workers[:workers]]
        client = Client(stack.enter_context(master_of(proxies)).url)
        dataset = client.upload(noise(600, side))
        options = {"rank": 16, "h": h, "stragglers": 0, "solver": "als", "scheme": "coded"}
        options |= {"max_iterations": 20, "tolerance": 0}
        plan = next(e for e in client.plan(dataset=dataset.id, **options).alternatives if e.chosen)
        assert plan.threshold == workers  # so that no answer is cut short
        client.train(dataset, **options)
    for proxy in proxies:
        assert proxy.down == pytest.approx(plan.share_bytes + 20 * plan.bytes_down, rel=0.05)
        assert 0.95 < proxy.up / (20 * plan.bytes_up) < 1.15  # probes add to it as time passes


def test_plans_use_the_workers_speeds_and_run_nothing(client, http):
    client.fit(noise(1200, 1200), rank=200, max_iterations=1, solver="als")
    jobs = client.jobs()
    found = client.plan(users=2400, items=1500, rank=200)
    assert found.speeds.measured
    assert (found.plan.workers, found.plan.stragglers, found.h_star) == (7, 2, 2)
    assert client.jobs() == jobs
    assert "both users and items" in http.post("/v1/plans", json={"users": 3}).json()["detail"]


@pytest.mark.slow
def test_the_plan_command_with_and_without_a_cluster(cluster):
    line = "plan --users 2400 --items 1500 --rank 200 --workers 50 --stragglers 9 --solver paper"
    rows = command(*line.split()).stdout.splitlines()
    assert "h*" in next(row for row in rows if "6×6 " in row[:5])
    found = json.loads(command(*line.split(), "--h", 5, "--json", "--url", cluster.url).stdout)
    assert (found["plan"]["threshold"], found["h_star"]) == (29, 6)
