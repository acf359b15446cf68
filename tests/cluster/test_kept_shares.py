"""Shares stay on the workers between jobs, for as long as there is room and the dataset exists."""

import numpy as np
import pytest

from coded_als.base.errors import NotFound, TooLarge
from tests.support.objectives import all_scores, as_sparse, loss_of, stars
from tests.support.processes import metric, settle, until
from tests.support.reference import noise
from worker_service.shares import ShareStore

RATINGS = stars(600, 400, density=0.5)
SHORT = {"rank": 2, "max_iterations": 2, "tolerance": 0, "stragglers": 0}


def received(cluster):
    return sum(metric(w, 'bytes_total{direction="received"}') for w in cluster.workers)


def kept(cluster):
    settle(cluster, lambda health: health["memory_used"] == health["memory_kept"])
    return sum(metric(worker, "share_bytes") for worker in cluster.workers)


@pytest.mark.parametrize(
    ("data", "first", "second"),
    [
        (
            as_sparse(RATINGS),
            {"scheme": "coded"},
            {"scheme": "coded", "binary": True, "user_damping": 0.5},
        ),
        (  # under `auto`, a job this small may get fewer workers, and so other blocks
            as_sparse(RATINGS),
            {"scheme": "replicated", "objective": "implicit"},
            {"scheme": "replicated", "objective": "explicit"},
        ),
        (noise(600, 400), {"h": 2}, {"h": 2, "seed": 1}),
    ],
    ids=["columns", "blocks", "D"],
)
def test_a_second_job_sends_no_shares_and_deleting_the_dataset_frees_them(
    cluster, client, data, first, second
):
    for earlier in client.datasets(limit=1000):
        client.delete_dataset(earlier)
    until(lambda: kept(cluster) == 0)  # what another master left must expire
    dataset = client.upload(data)
    client.train(dataset, **SHORT, **first)
    size, before = kept(cluster), received(cluster)
    client.train(dataset, **SHORT, **second)
    assert received(cluster) - before < size / 3
    assert kept(cluster) == size
    client.delete_dataset(dataset)
    assert kept(cluster) == 0


@pytest.mark.slow
def test_a_job_never_takes_over_shares_of_other_numbers(client):
    ratings = stars(80, 60)
    dataset = client.upload(as_sparse(ratings))
    variants = [
        {},
        {"binary": True},
        {"holdout": 0.3},
        {"holdout": 0.3, "seed": 1},
        {"precision": "float64"},
    ]
    for kind in (
        {"scheme": "coded"},
        {"h": 1, "item_damping": 0.5},
        {"h": 1},
        {"objective": "implicit"},
    ):
        for variant in variants:
            options = SHORT | kind | variant
            model = client.train(dataset, **options)
            if "holdout" in variant:
                fresh = client.fit(as_sparse(ratings), **options)
                np.testing.assert_allclose(all_scores(model), all_scores(fresh), atol=1e-3)
            else:
                assert model.loss == pytest.approx(loss_of(model, ratings), rel=1e-4), options


def test_kept_shares_give_way_oldest_first_but_never_one_in_use():
    def load(slot, key):
        with store.room_for(400):
            arrays = {"rows": np.zeros(50)}
        store.put(slot, "R", 0, arrays)
        store.keep(slot, "R", "dataset", key)

    store = ShareStore(budget=1000)
    for key in ("old", "new"):
        load("first", key)
        store.drop("first")
    load("second", "newest")
    with pytest.raises(NotFound):
        store.take_over("third", "R", "dataset", "old")
    store.take_over("third", "R", "dataset", "new")
    with pytest.raises(TooLarge, match="holds 800 bytes"):
        load("fourth", "too much")
    assert (store.used, store.idle) == (800, 0)
