"""The column code: sparse ratings, coded, on real workers."""

import numpy as np
import pytest
from scipy.sparse import load_npz

from tests.support.objectives import as_sparse, stars
from tests.support.processes import frozen, public_data, used
from tests.support.reference import assert_one_machine_result, least_loss, relative_error, scores

RATINGS = stars(150, 110, density=0.2)


@pytest.mark.parametrize("ratings", [RATINGS, RATINGS.T], ids=["m>n", "m<n"])
def test_any_five_of_seven_give_the_result_of_one_machine(cluster, client, ratings):
    dataset = client.upload(as_sparse(ratings))
    options = {"rank": 19, "solver": "als", "tolerance": 0, "max_iterations": 3, "stragglers": 2}
    for first in range(0, 6, 2):
        away = cluster.workers[first : first + 2]
        with frozen(away):
            job = client.submit(dataset, regularization=1.5, scheme="coded", **options)
            rounds = assert_one_machine_result(client, job, np.nan_to_num(ratings))
        assert (job.plan.code, job.plan.q, job.plan.threshold) == ("column", 5, 5)
        assert [record.product for record in rounds] == ["DB"] * 3 + ["RH"]
        assert not {worker.address for worker in away} & used(rounds[-1])


def test_a_rank_beyond_one_block_takes_several_rounds_an_iteration(client):
    ratings = stars(700, 500, density=0.1)
    job = client.wait(
        client.submit(client.upload(as_sparse(ratings)), rank=300, scheme="coded", max_iterations=2)
    )
    assert [record.product for record in client.rounds(job)] == ["DB"] * 8 + ["RH"] * 2
    reached = ((np.nan_to_num(ratings) - scores(client.download(job.model))) ** 2).sum()
    assert [job.loss, reached] == pytest.approx(
        [least_loss(np.nan_to_num(ratings), 300)] * 2, rel=1e-3
    )


@pytest.mark.slow
def test_the_largest_rank_is_2048(client):
    ratings = stars(40, 30)
    model = client.fit(as_sparse(ratings), rank=2048)
    np.testing.assert_allclose(scores(model), np.nan_to_num(ratings), atol=1e-3)


@pytest.mark.slow
@pytest.mark.heavy
def test_gowalla_is_coded_by_default_and_stragglers_change_no_score(cluster, client):
    dataset = client.upload(load_npz(public_data("gowalla/train.npz")))
    job = client.wait(client.submit(dataset))
    assert job.plan.code == "column"
    with frozen(cluster.workers[:2]):
        models = client.download(job.model), client.train(dataset)
    first, second = (model.user_factors[:500] @ model.item_factors.T for model in models)
    assert relative_error(second, first) < 1e-3
