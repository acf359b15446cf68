"""`tune` on real workers."""

import shlex

import numpy as np
import pytest

from coded_als import Client, Model
from tests.support.objectives import all_scores, as_sparse, stars
from tests.support.processes import command, frozen, until
from tests.support.reference import noise, relative_error
from tests.support.shapes import dense_ratings, play_counts, star_ratings

pytestmark = pytest.mark.workers(2)
SMALL = {"users": 150, "items": 120, "entries": 3000}


def tuned(client, data, goal="ranking", trials=None, **options):
    job = client.submit(client.upload(data), tune={"goal": goal, "trials": trials}, **options)
    job = client.wait(job, timeout=200)
    assert job.state == "succeeded", job.error
    return job


def record(job):
    return job.best, [
        (trial.options, round(trial.metrics.ndcg or trial.metrics.rmse, 9)) for trial in job.trials
    ]


@pytest.mark.parametrize(
    ("shape", "goal", "gain"),
    [
        (play_counts, "ranking", 1.5),
        pytest.param(dense_ratings, "rating", 1, marks=[pytest.mark.slow, pytest.mark.heavy]),
        pytest.param(star_ratings, "ranking", 1.2, marks=[pytest.mark.slow, pytest.mark.heavy]),
        pytest.param(star_ratings, "rating", 0.995, marks=[pytest.mark.slow, pytest.mark.heavy]),
    ],
)
def test_it_beats_the_defaults_on_rows_that_it_never_saw(client, shape, goal, gain):
    train, test = shape()
    job = tuned(client, train, goal)
    ours = client.download(job.model)
    [default] = [trial for trial in job.trials if trial.is_default]
    found, plain = (
        ours.evaluate(test),
        client.fit(train, objective=default.options.get("objective", "full")).evaluate(test),
    )
    if goal == "ranking":
        assert found.ndcg > max(gain * plain.ndcg, found.popular.ndcg)
    else:
        assert gain * found.rmse < min(plain.rmse, found.popular.rmse)
    assert [trial.number for trial in job.trials] == list(range(1, len(job.trials) + 1))
    assert sum(trial.won for trial in job.trials) == 1
    assert ours._data.user_counts.sum() == train.nnz  # the winner is trained on everything
    assert relative_error(all_scores(client.fit(train, **job.best)), all_scores(ours)) < 1e-3


def test_a_trials_metrics_are_those_of_a_model_fitted_with_its_options(client):
    train = star_ratings(**SMALL)[0].tocsr()
    job = tuned(client, train, trials=8)
    held = np.arange(train.nnz) < round(0.2 * train.nnz)
    np.random.default_rng((0, 1)).shuffle(held)
    cells = train.tocoo()
    parts = [
        type(cells)((cells.data[p], (cells.row[p], cells.col[p])), cells.shape)
        for p in (~held, held)
    ]
    assert len(job.trials) == 8
    for trial in job.trials[::3]:
        model = client.fit(parts[0], **trial.options | {"max_iterations": 50, "tolerance": 1e-9})
        assert model.evaluate(parts[1]).ndcg == pytest.approx(trial.metrics.ndcg, abs=2e-3)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("goal", ["ranking", "rating"])
@pytest.mark.workers(7)
def test_it_is_the_same_on_any_number_of_workers_and_among_stragglers(
    shared_cluster, cluster, client, goal
):
    train = play_counts(**SMALL)[0] if goal == "ranking" else star_ratings(**SMALL)[0]
    with Client(shared_cluster(1).url) as alone:
        expected = record(tuned(alone, train, goal))
    with frozen(cluster.workers[:2]):
        assert record(tuned(client, train, goal)) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "stated",
    [
        {"rank": 32, "binary": False},
        {"alpha": 2.0},
        {"spectral_power": 0.5, "item_damping": 0},
        {"objective": "explicit"},
    ],
    ids=str,
)
def test_stated_options_stay_fixed_even_at_their_defaults(client, stated):
    job = tuned(client, star_ratings(**SMALL)[0], trials=5, **stated)
    for options in [job.best, *(trial.options for trial in job.trials)]:
        assert (
            job.spec.model_validate(options | {"dataset": ""}).model_dump(include=set(stated))
            == stated
        )
    assert client.download(job.model).options.model_dump(include=set(stated)) == stated


@pytest.mark.parametrize("goal", ["ranking", "rating"])
@pytest.mark.parametrize(
    "ratings", [np.array([[np.nan, 4]]), stars(12, 9, density=0.5)], ids=["one", "few"]
)
def test_with_too_little_data_it_says_so_and_takes_a_safe_model(client, ratings, goal):
    job = tuned(client, as_sparse(ratings), goal)
    assert any("too little data" in note for note in job.notes)
    assert len(job.trials) <= 2
    assert np.isfinite(all_scores(client.download(job.model))).all()


def test_a_full_matrix_is_not_made_binary(client):
    job = tuned(client, noise(200, 3) @ noise(3, 40, 2) + 0.3 * noise(200, 40, 3), trials=12)
    [winner] = [trial for trial in job.trials if trial.won]
    assert winner.metrics.ndcg > 1.1 * winner.metrics.popular.ndcg
    assert not any(trial.options.get("binary") for trial in job.trials)


def test_seconds_cut_it_short_and_it_can_be_cancelled(cluster, client):
    dataset = client.upload(star_ratings(**SMALL)[0])
    jobs = []
    assert client.tune(dataset, seconds=1e-3, progress=jobs.append).options.binary
    assert len(jobs[-1].trials) == 1
    endless = {"objective": "implicit", "tolerance": 0, "max_iterations": 10**5}
    job = client.submit(dataset, tune={}, **endless)
    until(lambda: client.job(job).rounds)
    assert client.job(job).phase == "search"
    assert client.cancel(job).state == "cancelled"
    assert not list(cluster.data_dir.glob(f"checkpoints/{job.id}*"))


def test_the_command_shows_its_trials_and_a_line_that_reproduces_the_winner(cluster, ratings_csv):
    path = ratings_csv.rename(ratings_csv.with_name("my $(ratings).csv"))
    done = command(
        "tune", path.name, "--trials", 6, "--holdout", 0.1, "--url", cluster.url, cwd=path.parent
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Trial ") == 6
    assert all(words in done.stdout for words in ("winner", "defaults of fit", "most popular"))
    assert "rmse" not in done.stdout
    winner = Model.load(path.with_name("model.npz"))
    path.with_name("model.npz").unlink()
    assert command(*shlex.split(done.stdout.splitlines()[-1])[1:], cwd=path.parent).returncode == 0
    assert (
        relative_error(all_scores(Model.load(path.with_name("model.npz"))), all_scores(winner))
        < 1e-3
    )
