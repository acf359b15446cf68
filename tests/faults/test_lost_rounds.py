"""Each step of the paper's protocol loses its round, and the job still gives the exact result."""

import signal

import pytest

from coded_als import Client
from tests.faults.conftest import IMPATIENT, FaultyCluster
from tests.support.objectives import all_scores
from tests.support.processes import settle
from tests.support.reference import noise, relative_error

pytestmark = pytest.mark.slow

JOB = {"solver": "paper", "h": 2, "stragglers": 0, "rank": 4, "max_iterations": 3, "tolerance": 0}


@pytest.fixture(scope="module")
def five_workers(tmp_path_factory):
    settings = IMPATIENT | {"FAULTS": tmp_path_factory.mktemp("faults")}
    with FaultyCluster(5, settings=settings) as cluster:
        yield cluster


@pytest.mark.parametrize("product", ["RᵀR", "DB", "BᵀB", "BᵀE", "EG", "BF⁻¹", "RH"])
def test_a_lost_round_of_the_papers_solver_changes_nothing(five_workers, product):
    settle(five_workers)
    # One worker is left, and every round needs at least two answers.
    victims = [worker.process for worker in five_workers.workers[1:]]
    with Client(five_workers.url, timeout=60) as client:
        dataset = client.upload(noise(47, 31))
        twin = client.train(dataset, **JOB)
        order = five_workers.master.settings["FAULTS"] / product
        order.write_text(" ".join(str(victim.pid) for victim in victims))
        try:
            job = client.wait(client.submit(dataset, **JOB), timeout=60)
        finally:
            for victim in victims:
                victim.send_signal(signal.SIGCONT)
        assert job.state == "succeeded", job.error
        assert product in [record.product for record in client.rounds(job) if not record.decoded]
        assert relative_error(all_scores(client.download(job.model)), all_scores(twin)) < 1e-9
