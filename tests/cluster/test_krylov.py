"""The default solver on real workers, and shares that workers build themselves."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from coded_als import Client
from tests.support.objectives import stars
from tests.support.processes import frozen, master_of, public_data, until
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


@pytest.mark.slow
def test_workers_build_their_shares_when_the_master_has_no_room_for_d(cluster):
    with master_of(cluster.workers, MEMORY_BUDGET="1MiB") as front, Client(front.url) as client:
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


def test_it_goes_on_while_singular_values_rise_towards_the_regularization(client):
    ratings = (np.random.default_rng(1).random((1500, 1000)) < 0.01).astype(float)
    model = client.fit(csr_array(ratings), rank=2, regularization=10)
    largest = np.linalg.norm(ratings, 2)
    assert np.linalg.norm(scores(model), 2) == pytest.approx(largest - 10, rel=0.01)


def test_a_job_that_needs_no_more_rounds_can_be_cancelled(client):
    job = client.submit(client.upload(noise(9, 2)), rank=2, tolerance=0, max_iterations=10**5)
    until(lambda: client.job(job).iteration > 5)
    assert client.cancel(job).state == "cancelled"
    assert client.job(job).iteration < 10**5


def test_binary_leaves_the_zeros_of_a_full_matrix_at_zero(client):
    ratings = 3.0 * (noise(8, 6) > -0.5)
    np.testing.assert_allclose(scores(client.fit(ratings, binary=True)), ratings / 3, atol=1e-6)
