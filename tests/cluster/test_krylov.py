"""The default solver on real workers, and shares that workers build themselves."""

import numpy as np
import pytest

from coded_als import Client
from coded_als._local import Cluster
from tests.support.objectives import stars
from tests.support.processes import frozen, public_data
from tests.support.reference import assert_one_machine_result, least_loss, noise, scores


@pytest.mark.parametrize("scheme", ["coded", "replicated"])
def test_ratings_get_krylov_in_float32_and_reach_the_optimum(cluster, client, scheme):
    ratings = np.nan_to_num(stars(300, 200))
    with frozen(cluster.workers[:2]):
        dataset = client.upload([(f"{u}", f"{i}", ratings[u, i]) for u, i in np.argwhere(ratings)])
        job = client.wait(client.submit(dataset, rank=8, scheme=scheme, tolerance=1e-6))
    assert (job.plan.precision, job.converged) == ("float32", True)
    assert job.rounds < 25
    reached = ((ratings - scores(client.download(job.model))) ** 2).sum()
    assert [job.loss, reached] == pytest.approx([least_loss(ratings, 8)] * 2, rel=2e-5)


def test_movielens_is_within_a_ten_thousandth_after_eight_rounds(client):
    ratings = public_data("ml-latest-small/ratings.csv")
    assert 1 - 1e-6 < client.fit(ratings, rank=32, max_iterations=8).loss / 650_529.80 < 1 + 1e-4


def test_workers_build_their_shares_when_the_master_has_no_room_for_d(cluster):
    with Cluster(0) as front, Client(front.url) as client:
        front.master.stop()
        addresses = ",".join(worker.address for worker in cluster.workers)
        front.master.settings |= {"WORKERS": addresses, "MEMORY_BUDGET": "1MiB"}
        front.master.start()
        options = {
            "rank": 3,
            "solver": "als",
            "scheme": "coded",
            "tolerance": 0,
            "max_iterations": 4,
        }
        # Three panels with a ragged end; float32 data in float64 arithmetic; both orientations.
        tall = noise(1100, 401).astype(np.float32)
        for ratings, h in ((tall, None), (tall.T, 2)):
            dataset = client.upload(ratings)
            with frozen(cluster.workers[:2]):
                job = client.submit(dataset, h=h, **options)
                rounds = assert_one_machine_result(client, job, ratings.astype(float))
            assert client.job(job).plan.shares_built_by == "workers"
            assert all(record.decoded for record in rounds)
        job = client.submit(dataset, precision="float32", **options)
        assert client.wait(job).loss == pytest.approx(client.jobs()[1].loss, rel=1e-5)
