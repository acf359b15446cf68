"""Training: one suite for every objective and scheme."""

from collections import Counter

import numpy as np
import pytest

from coded_als import ApiError, Client, CodedALSError
from tests.support.objectives import (
    all_scores,
    alternate,
    as_sparse,
    loss_of,
    stars,
    weights_and_targets,
)
from tests.support.processes import frozen, killed, until, used
from tests.support.reference import assert_one_machine_result, least_loss, noise, relative_error

RATINGS = stars()
KINDS = {
    "full, coded": {"scheme": "coded"},
    "full, replicated": {"scheme": "replicated"},
    "implicit": {"objective": "implicit", "regularization": 2},
    "explicit": {"objective": "explicit"},
    "non-negative": {"objective": "explicit", "nonnegative": True},
}
SHORT = {"rank": 4, "max_iterations": 4, "tolerance": 0}
LONG = [pytest.mark.slow, pytest.mark.heavy]
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


@pytest.fixture(scope="module")
def lone_worker(shared_cluster):
    with Client(shared_cluster(1).url) as client:
        yield client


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
def test_the_compiled_solves_are_the_reference_als(client, options):
    ratings = RATINGS - 1  # with zeros and negatives
    model = client.fit(as_sparse(ratings), precision="float64", inner_steps=12, **SHORT, **options)
    assert relative_error(all_scores(model), alternate(ratings, model.options)) < 1e-5
    assert model.loss == pytest.approx(loss_of(model, ratings))
    if "nonnegative" in options:
        assert min(model.user_factors.min(), model.item_factors.min()) == 0


@every_kind
@pytest.mark.workers(2)
def test_the_loss_falls_and_is_that_of_the_factors(client, kind):
    job = client.wait(
        client.submit(
            client.upload(as_sparse(RATINGS)),
            rank=4,
            precision="float32",
            max_iterations=15,
            **kind,
        )
    )
    assert job.loss == pytest.approx(loss_of(client.download(job.model), RATINGS), rel=1e-4)
    losses = [record.loss for record in client.rounds(job) if record.loss]
    assert np.all(np.diff(losses) < 1e-5 * losses[0])
    assert job.loss < losses[0]


@every_kind
def test_the_factors_do_not_depend_on_who_answers(cluster, client, jittery, lone_worker, kind):
    def fit(client):
        model = client.fit(as_sparse(RATINGS), precision="float64", **SHORT, **kind)
        return np.vstack([model.user_factors, model.item_factors])

    alone = fit(lone_worker)
    assert relative_error(fit(jittery), alone) < 1e-9
    with frozen(cluster.workers[2:4]):
        assert relative_error(fit(client), alone) < 1e-9


@pytest.mark.parametrize(
    ("fault", "ratings"),
    [
        pytest.param(frozen, noise(70, 50), id="frozen, dense"),
        pytest.param(killed, as_sparse(noise(50, 70)), id="killed, sparse"),
        pytest.param(killed, noise(70, 50), id="killed, dense", marks=LONG),
        pytest.param(frozen, as_sparse(noise(50, 70)), id="frozen, sparse", marks=LONG),
    ],
)
def test_replicated_als_outruns_lost_workers_and_then_shuns_them(cluster, client, fault, ratings):
    options = {"rank": 5, "solver": "als", "scheme": "replicated", "tolerance": 0}
    job = client.submit(client.upload(ratings), max_iterations=80, **options)
    until(lambda: client.job(job).iteration > 3)
    with fault(cluster.workers[:2]):
        dense = ratings if isinstance(ratings, np.ndarray) else ratings.toarray()
        rounds = assert_one_machine_result(client, job, dense)
    assert all(record.decoded for record in rounds)
    victims = {worker.address for worker in cluster.workers[:2]}
    assert not victims & used(rounds[-1])
    # Each of their blocks goes straight to a sound holder, in the first volley.
    for record in rounds[-20:]:
        first = {a.block for a in record.answers if a.worker not in victims and a.asked < 0.02}
        assert first == set(range(7))


@pytest.mark.slow
def test_a_slow_worker_is_asked_first_again_once_it_recovers(cluster, client):
    options = KINDS["implicit"] | {"rank": 2, "tolerance": 0, "max_iterations": 10**5}
    job = client.submit(client.upload(as_sparse(RATINGS)), **options)
    victim = cluster.workers[0]

    def last_rounds():
        return client.rounds(job, offset=max(0, client.job(job).rounds - 3))

    def has_its_block_alone(record):
        asked = Counter(answer.block for answer in record.answers)
        return any(a.worker == victim.address and asked[a.block] == 1 for a in record.answers)

    until(lambda: client.job(job).rounds > 6)
    with frozen([victim]):
        until(
            lambda: all(
                len(r.answers) == 7 and victim.address not in used(r) for r in last_rounds()
            )
        )
    until(lambda: all(map(has_its_block_alone, last_rounds())))
    client.cancel(job)


@pytest.mark.parametrize("ratings", [RATINGS, RATINGS.T], ids=["m>n", "m<n"])
@pytest.mark.workers(2)
def test_damping_minimises_the_weighted_loss(client, ratings):
    options = {"binary": True, "user_damping": 0.5, "item_damping": 0.25, "tolerance": 1e-8}
    model = client.fit(as_sparse(ratings), rank=3, max_iterations=500, **options)
    weights, targets = weights_and_targets(ratings, model.options)
    assert loss_of(model, ratings) == pytest.approx(model.loss)
    assert model.loss == pytest.approx(least_loss(np.sqrt(weights) * targets, 3), rel=1e-5)


@pytest.fixture(scope="module")
def degenerate(lone_worker):
    gaps, hog = RATINGS.copy(), np.full((30, 200), np.nan)
    gaps[::3], gaps[:, ::4] = np.nan, np.nan
    hog[0], hog[:, 0] = 4, 2
    cases = {
        "empty rows": gaps,
        "one rating": np.array([[np.nan, np.nan], [np.nan, 4]]),
        "few items": RATINGS[:, :3],
        "one heavy user": hog,
        "all zeros": RATINGS * 0,
        "huge": RATINGS * 1e12,
    }
    return [(name, each, lone_worker.upload(as_sparse(each))) for name, each in cases.items()]


@every_kind
def test_degenerate_data_gives_finite_factors(lone_worker, degenerate, kind):
    for name, ratings, dataset in degenerate:
        # Elsewhere `auto` is float32 already, or float32 would be refused.
        for precision in ("auto", "float32") if name == "all zeros" else ("auto",):
            options = kind | {"regularization": 0, "precision": precision}
            model = lone_worker.train(dataset, rank=8, max_iterations=10, **options)
            assert np.isfinite(all_scores(model)).all(), name
            weights, targets = weights_and_targets(ratings, model.options)
            assert (weights * (targets - all_scores(model)) ** 2).sum() <= 1.001 * (
                weights * targets**2
            ).sum(), name


@every_kind
def test_a_job_fails_rather_than_succeed_with_nan(lone_worker, kind):
    with pytest.raises(CodedALSError, match="scale the ratings down"):
        lone_worker.fit(as_sparse(RATINGS * 1e200), rank=2, **kind)


@every_kind
@pytest.mark.workers(2)
def test_a_warm_start_goes_on_from_the_earlier_model_by_id(client, kind):
    cells = as_sparse(RATINGS)
    rows = [(f"u{u}", f"i{i}", r) for u, i, r in zip(cells.row, cells.col, cells.data, strict=True)]
    earlier = client.wait(client.submit(client.upload(rows), rank=4, **kind))
    # The new ids sort first, so every row of the factors moves.
    dataset = client.upload([*rows, ("a", "i1", 3.0), ("u1", "a", 3.0)])
    once = {"rank": 4, "max_iterations": 1} | kind
    cold, warm = (client.train(dataset, initial_model=m, **once) for m in (None, earlier.model))
    assert warm.loss < earlier.loss + 0.2 * (cold.loss - earlier.loss) + 18
    with pytest.raises(ApiError, match="has rank 4"):
        client.submit(dataset, rank=5, initial_model=earlier.model)


@every_kind
@pytest.mark.workers(2)
def test_a_holdout_is_measured_and_not_trained_on(client, kind):
    job = client.wait(
        client.submit(client.upload(as_sparse(RATINGS)), holdout=0.25, **SHORT, **kind)
    )
    model, entries = client.download(job.model), np.isfinite(RATINGS).sum()
    assert job.metrics == model.metrics
    assert (job.metrics.rows + job.metrics.unknown_rows, job.metrics.seen_rows) == (
        round(entries / 4),
        0,
    )
    assert model._data.user_counts.sum() == entries - round(entries / 4)
    assert len(model.recommend(0, n=100)) == np.isnan(RATINGS[0]).sum()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objective": "implicit", "scheme": "coded"}, "cannot be coded"),
        ({"objective": "explicit", "user_damping": 0.5}, "user_damping is for objective=full"),
        ({"binary": True, "transform": "log"}, "leaves transform nothing to do"),
        ({"objective": "implicit", "spectral_power": 1}, "spectral_power is for objective=full"),
        ({"tune": {"goal": "rating"}, "alpha": 3}, "alpha is for objective=implicit"),
        ({"tune": {"goal": "rating"}, "objective": "full"}, "no objective for goal=rating"),
        ({"tune": {"gaol": "rating"}}, "tune.gaol: unknown field"),
        ({"alpha": 40}, "alpha is for objective=implicit"),
        ({"scheme": "replicated", "h": 2}, "need the coded scheme"),
    ],
)
@pytest.mark.workers(2)
def test_options_that_would_be_ignored_are_refused(http, options, words):
    assert words in http.post("/v1/jobs", json={"dataset": "any"} | options).json()["detail"]


@pytest.mark.workers(2)
def test_inner_steps_that_nonnegative_ignores_get_a_note(client):
    options = KINDS["non-negative"] | SHORT
    dataset = client.upload(as_sparse(RATINGS))
    plain, stepped = (
        client.wait(client.submit(dataset, inner_steps=n, **options)) for n in (None, 2)
    )
    assert (plain.notes, stepped.loss) == ([], pytest.approx(plain.loss))
    assert "inner_steps has no effect with nonnegative" in stepped.notes[0]
