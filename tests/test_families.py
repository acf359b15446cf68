"""One suite of behaviour for every family, on the local backend and on the cluster."""

import numpy as np
import pytest

import coded_als
from coded_als import JobFailed
from coded_als.factorizations import FAMILIES
from coded_als.schema.options import JobOptions
from tests.support.objectives import (
    all_scores,
    alternate,
    as_sparse,
    loss_of,
    stars,
    weights_and_targets,
)
from tests.support.reference import least_loss, noise, relative_error
from tests.support.shapes import star_ratings

pytestmark = [pytest.mark.slow, pytest.mark.workers(2)]
RATINGS = stars()
KINDS = {name: {"objective": name} for name in FAMILIES} | {
    "full by ALS": {"solver": "als", "user_damping": 0.3, "transform": "log"},
    "implicit": {"objective": "implicit", "regularization": 2},
    "non-negative": {"objective": "explicit", "nonnegative": True},
}
SHORT = {"rank": 4, "max_iterations": 4, "tolerance": 0}
SMALL = {"users": 150, "items": 120, "entries": 3000}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


@pytest.fixture(params=["local", "cluster"])
def backend(request):
    """Has `fit` and `tune`."""
    return coded_als if request.param == "local" else request.getfixturevalue("client")


def with_job(train, data, **options):
    states = []
    return train(data, progress=states.append, **options), states[-1]


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "implicit", "alpha": 3, "regularization": 0.5},
        {"objective": "implicit", "binary": True, "regularization": 0.5},
        {
            "objective": "implicit",
            "transform": "log",
            "regularization": 0.1,
            "entry_regularization": 0.05,
        },
        {"objective": "explicit"},
        {"objective": "explicit", "biases": False},
        {"objective": "explicit", "nonnegative": True, "bias_regularization": 1},
    ],
    ids=str,
)
def test_the_compiled_solves_are_the_reference_als(backend, options):
    ratings = RATINGS - 1  # with zeros and negatives
    model = backend.fit(as_sparse(ratings), precision="float64", inner_steps=12, **SHORT, **options)
    assert relative_error(all_scores(model), alternate(ratings, model.options)) < 1e-5
    assert model.loss == pytest.approx(loss_of(model, ratings))
    if "nonnegative" in options:
        assert min(model.user_factors.min(), model.item_factors.min()) == 0


@pytest.mark.parametrize("ratings", [RATINGS, RATINGS.T], ids=["m>n", "m<n"])
def test_damping_minimises_the_weighted_loss(backend, ratings):
    options = {"binary": True, "user_damping": 0.5, "item_damping": 0.25, "tolerance": 1e-8}
    model = backend.fit(as_sparse(ratings), rank=3, max_iterations=500, **options)
    weights, targets = weights_and_targets(ratings, model.options)
    assert loss_of(model, ratings) == pytest.approx(model.loss)
    assert model.loss == pytest.approx(least_loss(np.sqrt(weights) * targets, 3), rel=1e-5)


@every_kind
@pytest.mark.parametrize(
    "data", [as_sparse(RATINGS), as_sparse(RATINGS.T), noise(30, 50)], ids=["tall", "wide", "dense"]
)
def test_the_backends_agree_to_rounding(client, kind, data):
    schemes = ["coded", "replicated"] if kind.get("objective", "full") == "full" else ["auto"]
    for precision, rounding in [("float64", 1e-9), ("float32", 2e-3)]:
        options = SHORT | kind | {"precision": precision}
        here = coded_als.fit(data, **options)
        for there in (client.fit(data, scheme=scheme, **options) for scheme in schemes):
            assert relative_error(all_scores(here), all_scores(there)) < rounding
            assert here.loss == pytest.approx(there.loss, rel=rounding)
            assert here.user_factors.dtype == there.user_factors.dtype == precision


@pytest.mark.parametrize("goal", ["ranking", "rating"])
def test_the_backends_search_alike(client, goal):
    data = star_ratings(**SMALL)[0]
    here, there = (
        with_job(each.tune, data, goal=goal, trials=6)[1] for each in (coded_als, client)
    )
    assert here.best == there.best
    for ours, theirs in zip(here.trials, there.trials, strict=True):
        assert (ours.options, ours.won) == (theirs.options, theirs.won)
        for name in ("ndcg", "rmse"):
            assert getattr(ours.metrics, name) == pytest.approx(getattr(theirs.metrics, name))


@every_kind
def test_the_loss_falls_and_is_that_of_the_factors(backend, kind):
    options = kind | {"rank": 4, "precision": "float32", "tolerance": 0}
    models = [backend.fit(as_sparse(RATINGS), max_iterations=n, **options) for n in (1, 2, 4, 15)]
    losses = [model.loss for model in models]
    assert losses == pytest.approx([loss_of(model, RATINGS) for model in models], rel=1e-4)
    assert np.all(np.diff(losses) < 1e-5 * losses[0])
    assert losses[-1] < losses[0]


def degenerate():
    gaps, hog = RATINGS.copy(), np.full((30, 200), np.nan)
    gaps[::3], gaps[:, ::4] = np.nan, np.nan
    hog[0], hog[:, 0] = 4, 2
    return {
        "empty rows": gaps,
        "one rating": np.array([[np.nan, np.nan], [np.nan, 4]]),
        "few items": RATINGS[:, :3],
        "one heavy user": hog,
        "all zeros": RATINGS * 0,
        "huge": RATINGS * 1e12,
    }


@every_kind
def test_degenerate_data_gives_finite_factors(backend, kind):
    for name, ratings in degenerate().items():
        for precision in ("auto", "float32") if name == "all zeros" else ("auto",):
            options = kind | {"regularization": 0, "precision": precision}
            model = backend.fit(as_sparse(ratings), rank=8, max_iterations=6, **options)
            assert np.isfinite(all_scores(model)).all(), name
            weights, targets = weights_and_targets(ratings, model.options)
            error = (weights * (targets - all_scores(model)) ** 2).sum()
            assert error <= 1.001 * (weights * targets**2).sum(), name


@pytest.mark.parametrize("family", FAMILIES)
def test_a_job_fails_rather_than_succeed_with_nan(backend, family):
    with pytest.raises(JobFailed, match="scale the ratings down"):
        backend.fit(as_sparse(RATINGS * 1e200), rank=2, objective=family)


@every_kind
def test_a_holdout_is_measured_and_not_trained_on(backend, kind):
    model, job = with_job(backend.fit, as_sparse(RATINGS), holdout=0.25, **SHORT, **kind)
    found, entries = job.metrics, np.isfinite(RATINGS).sum()
    assert found == model.metrics
    assert (found.rows + found.unknown_rows, found.seen_rows) == (round(entries / 4), 0)
    assert model._data.user_counts.sum() == entries - round(entries / 4)
    assert len(model.recommend(0, n=100)) == np.isnan(RATINGS[0]).sum()


def test_a_split_by_time_needs_times(backend):
    with pytest.raises(coded_als.CodedALSError, match="split=latest needs"):
        backend.fit(as_sparse(RATINGS), holdout=0.2, split="latest")


def test_inner_steps_that_nonnegative_ignores_get_a_note(backend):
    options = KINDS["non-negative"] | SHORT
    plain, stepped = (
        with_job(backend.fit, as_sparse(RATINGS), inner_steps=n, **options)[1] for n in (None, 2)
    )
    assert (plain.notes, stepped.loss) == ([], pytest.approx(plain.loss))
    assert "inner_steps has no effect with nonnegative" in stepped.notes[0]


@pytest.mark.parametrize("outlier", [1e15, -1e19])
def test_one_huge_rating_is_named_and_fails_no_job(backend, outlier):
    data = star_ratings(**SMALL)[0].tocsr().astype(float)
    data.data[0] = outlier
    for train, options in [(backend.tune, {"goal": "rating"}), (backend.fit, KINDS["explicit"])]:
        model, job = with_job(train, data, **options)
        assert np.isfinite(all_scores(model)).all()
        assert any(f"{outlier:g}" in note for note in job.notes)


@pytest.mark.parametrize("family", FAMILIES)
def test_any_option_can_be_fixed_at_its_default(family):
    data = star_ratings(**SMALL)[0]
    for name in ["rank", *FAMILIES[family].searched]:
        search = {"fixed": ["objective", name], "goal": "ranking"}
        _, job = with_job(coded_als.fit, data, objective=family, tune=search)
        options = [JobOptions(**each) for each in (job.best, *(t.options for t in job.trials))]
        assert {getattr(each, name) for each in options} == {getattr(JobOptions(), name)}


def test_a_search_keeps_the_options_that_it_never_chooses(client):
    kept = {"holdout": 0.2, "stragglers": 0, "seed": 3, "nonnegative": True, "tolerance": 0.01}
    search = {"fixed": ["objective"], "goal": "rating", "trials": 2}
    data = star_ratings(**SMALL)[0]
    model, job = with_job(client.fit, data, objective="explicit", tune=search, **kept)
    assert job.best.items() >= kept.items()
    assert (job.plan.stragglers, model.metrics.rmse > 0) == (0, True)


@pytest.mark.parametrize(("goal", "trials"), [("ranking", 10), ("rating", 4)])
def test_the_rows_of_the_holdout_cannot_change_the_winner(goal, trials):
    ratings = star_ratings(**SMALL)[0].tocsr()
    held = np.arange(ratings.nnz) < round(0.3 * ratings.nnz)
    np.random.default_rng(7).shuffle(held)
    changed = ratings.copy()
    changed.data[held] = 1000 * noise(1, held.sum())[0]
    plain, other = (
        with_job(coded_als.tune, each, goal=goal, trials=trials, holdout=0.3, seed=7)[1]
        for each in (ratings, changed)
    )
    assert plain.best == other.best
    assert [t.metrics for t in plain.trials] == [t.metrics for t in other.trials]
    assert other.metrics.rmse > 100 * plain.metrics.rmse  # so those were the rows held out
