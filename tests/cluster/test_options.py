"""The options that shape the values and the spectrum, and the scale of explicit ratings."""

import numpy as np
import pytest

from coded_als import Model
from coded_als.factorizations.explicit.trainer import star_size
from tests.support.objectives import all_scores, as_sparse, loss_of, stars
from tests.support.processes import command
from tests.support.reference import noise, relative_error
from tests.support.shapes import play_counts

pytestmark = pytest.mark.workers(2)
RATINGS = stars()
EXACT = {"rank": 5, "precision": "float64", "tolerance": 0, "max_iterations": 15}


@pytest.mark.parametrize("ratings", [RATINGS, RATINGS.T], ids=["m>n", "m<n"])
@pytest.mark.parametrize("regularization", [0, 0.2])
def test_spectral_power_filters_the_damped_svd_for_known_and_new_users(
    client, tmp_path, ratings, regularization
):
    options = {"user_damping": 0.4, "item_damping": 0.2, "spectral_power": 1.5, "transform": "log"}
    client.fit(as_sparse(ratings), regularization=regularization, **EXACT, **options).save(
        tmp_path / "m"
    )
    model, seen = Model.load(tmp_path / "m"), np.isfinite(ratings)
    scales = np.outer(seen.sum(1) ** -0.4, seen.sum(0) ** -0.2)
    target = scales * np.log1p(np.nan_to_num(ratings))
    p, sigma, qt = np.linalg.svd(target)
    shrunk = sigma[:5] - regularization
    kept = shrunk * (shrunk / shrunk[0]) ** 1.5
    expected = (p[:, :5] * kept) @ qt[:5]
    assert relative_error(all_scores(model), expected / scales) < 1e-7
    assert model.loss == pytest.approx(
        ((target - expected) ** 2).sum() + 2 * regularization * kept.sum()
    )

    history = {int(item): ratings[3, item] for item in np.flatnonzero(seen[3])}
    assert dict(model.recommend_for_history(history)) == pytest.approx(
        dict(model.recommend(3)), rel=1e-6
    )
    assert model.explain(3, model.recommend(3).items[0]).remainder == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("objective", ["full", "implicit", "explicit"])
def test_the_log_transform_is_the_same_as_giving_logarithms(client, objective):
    counts = (RATINGS - 1) * 40
    logarithms = np.sign(counts) * np.log1p(np.abs(counts))
    options = EXACT | {"objective": objective, "holdout": 0.1}
    models = (
        client.fit(as_sparse(counts), transform="log", **options),
        client.fit(as_sparse(logarithms), **options),
    )
    assert relative_error(*map(all_scores, models)) < 1e-5
    assert models[0].metrics.rmse == pytest.approx(models[1].metrics.rmse, rel=1e-5)
    found = (
        models[0].recommend_for_history({1: 99, 2: -9}),
        models[1].recommend_for_history({1: np.log(100), 2: -np.log(10)}),
    )
    assert dict(found[0]) == pytest.approx(dict(found[1]), rel=1e-4, abs=1e-6)


def test_explicit_gives_the_same_model_on_any_scale(client):
    options = EXACT | {"objective": "explicit"}
    on_stars = client.fit(as_sparse(RATINGS), **options)
    np.testing.assert_allclose(
        all_scores(client.fit(as_sparse(RATINGS), regularization=0.15, **options)),
        all_scores(on_stars),
    )
    for scale, shift in [(0.25, -0.25), (20, 0), (1e-5, 0), (3, -100)]:
        ratings = scale * RATINGS + shift
        model = client.fit(as_sparse(ratings), **options)
        assert relative_error((all_scores(model) - shift) / scale, all_scores(on_stars)) < 1e-6
        assert model.loss == pytest.approx(loss_of(model, ratings))
        new = model.recommend_for_history({0: 5 * scale + shift, 1: shift})
        assert new.items == on_stars.recommend_for_history({0: 5, 1: 0}).items


@pytest.mark.parametrize(
    ("ratings", "size"),
    [
        ([1, 2, 3, 4, 5], 1),
        ([2, 3, 5], 1),
        ([0.5, 1, 3.5, 5], 1),
        ([1, 1.5, 5], 1),
        ([1, 2, 7, 10], 2),
        ([0, 1], 0.25),
        ([4, 4], 1),
        (50 + 21 * noise(1, 10_000)[0], 20),
    ],
)
def test_the_size_of_a_star(ratings, size):
    assert star_size(np.array(ratings), min(ratings), max(ratings)) == pytest.approx(size, rel=0.02)


def test_items_without_values_count_as_liked(client, http, tmp_path):
    job = client.wait(
        client.submit(client.upload(as_sparse(RATINGS)), objective="explicit", rank=3)
    )
    model = client.download(job.model)
    liked = model.recommend_for_history({0: 5, 2: 5, 4: 5})
    assert (
        model.recommend_for_history([0, 2, 4])
        == liked
        != model.recommend_for_history({0: 1, 2: 1, 4: 1})
    )
    assert model.explain_for_history([0, 2], 7) == model.explain_for_history({0: 5, 2: None}, 7)
    answer = http.post(f"/v1/models/{job.model}/recommend", json={"history": [0, "2", 4]})
    assert answer.json()["results"][0]["items"] == liked.items
    model.save(tmp_path / "m.npz")
    printed = command(
        "recommend", tmp_path / "m.npz", *["--history", "0", "--history", "2=5", "--history", "4"]
    )
    assert printed.stdout.split()[::2] == liked.items


def test_implicit_on_heavy_tailed_counts_says_that_it_has_not_converged(client):
    dataset = client.upload(play_counts()[0])
    raw, tamed = (
        client.wait(client.submit(dataset, objective="implicit", transform=t))
        for t in ("none", "log")
    )
    assert (raw.converged, tamed.notes) == (False, [])
    assert all(words in raw.notes[0] for words in ("not converged", "transform=log", "tune"))


@pytest.mark.parametrize("objective", ["full", "explicit"])
def test_ties_have_one_order_whatever_n_and_the_batch(client, objective):
    # Each item has seven twins, which the same users rate alike.
    model = client.fit(
        as_sparse(np.tile(stars(40, 25), 8)), rank=9, objective=objective, precision="float32"
    )
    users = ["stranger", *range(40)]
    whole = model.recommend_many(users, 200)
    for n in (1, 3, 10, 20):
        assert [found.items for found in model.recommend_many(users, n)] == [
            found.items[:n] for found in whole
        ]
        assert [model.recommend(user, n).items for user in users] == [
            found.items[:n] for found in whole
        ]
        assert model.similar_items(0, n).ids == model.similar_items(0, 200).ids[:n]
    assert all(np.all(np.diff(found.scores) <= 0) for found in whole)
