"""Training with no cluster: from Python, from the command, and through scikit-learn."""

import copy
import os
import pickle
import pty
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.decomposition import TruncatedSVD
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import coded_als
from coded_als import ApiError, CodedALSError, JobFailed, Model, api
from coded_als.factorizations import FAMILIES
from coded_als.sklearn import CodedALS
from tests.support.objectives import all_scores, as_sparse, stars
from tests.support.processes import command
from tests.support.reference import noise, relative_error

RATINGS = as_sparse(stars()).tocsr()
TITLES = pl.DataFrame({"item": range(45), "title": [f"Film {n}" for n in range(45)]})


def python(script, cwd, **how):
    return subprocess.Popen([sys.executable, "-c", script], cwd=cwd, text=True, **how)


UNTOUCHED = """
import os, signal, sys, threading, warnings
import numpy, scipy.linalg, scipy.sparse, threadpoolctl

def refuse(event, _):
    if event in ("subprocess.Popen", "os.fork", "os.posix_spawn", "socket.connect", "socket.bind"):
        raise SystemExit(event)

def state():
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    handler, threads = signal.getsignal(signal.SIGINT), threading.active_count()
    return dict(os.environ), list(warnings.filters), numpy.geterr(), pools, handler, threads

sys.modules["sklearn"] = None
before = state()
sys.addaudithook(refuse)
import coded_als
for objective in ("full", "implicit", "explicit"):
    coded_als.fit("ratings.csv", objective=objective, rank=4, max_iterations=2)
search = lambda trials: coded_als.tune("ratings.csv", trials=trials)
fits = [threading.Thread(target=search, args=[trials]) for trials in (2, 5)]
[fit.start() for fit in fits], [fit.join() for fit in fits]
changes = [(now, then) for now, then in zip(state(), before) if now != then]
assert not changes, changes
try:
    import coded_als.sklearn
except ImportError as error:
    print(error)
"""


def test_it_starts_nothing_and_leaves_the_process_as_it_found_it(ratings_csv):
    with python(
        UNTOUCHED, ratings_csv.parent, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        printed, errors = run.communicate(timeout=100)
    assert not errors, errors
    assert "needs scikit-learn" in printed


ENDLESS = """
import coded_als
try:
    coded_als.fit("ratings.csv", objective="implicit", tolerance=0, max_iterations=100_000)
except KeyboardInterrupt:
    print(coded_als.fit("ratings.csv", rank=2, progress=lambda _: None).options.rank)
"""


def test_it_draws_a_bar_on_a_terminal_and_stops_on_ctrl_c(ratings_csv, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    with python(ENDLESS, ratings_csv.parent, stdout=subprocess.PIPE, stderr=terminal) as run:
        try:
            os.close(terminal)
            shown = b""
            while b"loss" not in shown:
                shown += os.read(screen, 4096)
            run.send_signal(signal.SIGINT)
            assert run.communicate(timeout=30)[0].split() == ["2"]
        finally:
            run.kill()
            os.close(screen)


def test_progress_is_told_each_state_of_the_job():
    states = []
    model = coded_als.fit(RATINGS, rank=3, max_iterations=3, tolerance=0, progress=states.append)
    assert sorted({job.iteration for job in states}) == [0, 1, 2, 3]
    assert [job.state for job in states[-2:]] == ["running", "succeeded"]
    assert states[-1].loss == model.loss


def test_every_form_of_the_same_ratings_gives_the_same_model(tmp_path):
    cells = RATINGS.tocoo()
    frame = pd.DataFrame({"user": cells.row, "item": cells.col, "rating": cells.data, "read": 1})
    frame.to_csv(tmp_path / "ratings.csv", index=False)
    forms = [cells, frame, pl.read_csv(tmp_path / "ratings.csv").lazy(), tmp_path / "ratings.csv"]
    expected = all_scores(coded_als.fit(RATINGS, rank=3))
    for data in forms:
        model = coded_als.fit(data, rank=3, precision="float64")
        assert relative_error(all_scores(model), expected) < 1e-9


def test_a_model_shares_no_memory_with_the_callers_matrix():
    matrix = RATINGS.astype(np.float32)
    model = coded_als.fit(matrix, rank=2)
    before = model.history(0)
    matrix.data[:], matrix.indices[:] = 0, 0
    assert model.history(0) == before


def test_two_matrices_with_as_many_entries_do_not_share_statistics():
    first, second = (coded_als.fit(RATINGS * scale, rank=2) for scale in (1, 3))
    assert second.loss == pytest.approx(9 * first.loss)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"stragglers": 0}, CodedALSError, "stragglers=0 needs a cluster"),
        ({"solver": "paper"}, CodedALSError, "solver='paper' needs a cluster"),
        ({"name": "shop"}, CodedALSError, "name='shop' needs a cluster"),
        ({"rnak": 3}, CodedALSError, "rnak: unknown option"),
        ({"sheet": "one"}, ApiError, "sheet does not apply"),
        ({"rank": 2000}, JobFailed, "room for 1 MiB; lower rank"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(monkeypatch, options, error, words):
    monkeypatch.setenv("CODED_ALS_MEMORY_BUDGET", "1MiB")
    with pytest.raises(error, match=words):
        coded_als.fit(RATINGS, **options)


@pytest.mark.slow
def test_the_command_starts_workers_only_if_asked(ratings_csv):
    line = "fit", ratings_csv, "--rank", 3, "--json"
    here, there = (command(*line, *more, cwd=ratings_csv.parent) for more in ([], ["--h", 1]))
    assert ("Starting" in here.stderr, "Starting" in there.stderr) == (False, True)
    ours, theirs = (api.Job.model_validate_json(done.stdout) for done in (here, there))
    assert (ours.state, ours.rounds, theirs.rounds > 0) == ("succeeded", 0, True)
    assert ours.loss == pytest.approx(theirs.loss, rel=1e-4)
    assert ours.seconds.keys() >= theirs.seconds.keys() - {"compile"}
    assert (ours.plan.workers, ours.model[:6]) == (1, "model_")


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_model_in_use_can_be_copied_and_pickled(duplicate):
    model = coded_als.fit(RATINGS, rank=3, items=TITLES, holdout=0.2)
    best = model.recommend(3, where={"title": ["Film 1", "Film 2", "Film 4"]})
    twin = duplicate(model)
    assert isinstance(twin, Model)
    assert twin.recommend(3, where={"title": ["Film 1", "Film 2", "Film 4"]}) == best
    assert (twin.options, twin.metrics, len(best) > 0) == (model.options, model.metrics, True)


def test_to_frame_has_the_rows_of_export(tmp_path):
    model = coded_als.fit(RATINGS, rank=3, items=TITLES)
    model.export(tmp_path / "all.parquet", 4, exclude=[1])
    exported = pl.read_parquet(tmp_path / "all.parquet")
    assert model.to_frame(n=4, exclude=[1]).equals(exported)
    with pytest.warns(UserWarning, match="unknown users, left out: nobody"):
        some = model.to_frame([7, "nobody", 2], 4, exclude=[1])
    expected = pl.concat(exported.filter(user=user) for user in ("7", "2"))
    assert some.drop("score").equals(expected.drop("score"))
    assert (model.to_frame([]).schema, len(model.to_frame([]))) == (exported.schema, 0)


@pytest.mark.parametrize("objective", FAMILIES)
def test_the_transformer_passes_scikit_learns_checks(objective):
    check_estimator(CodedALS(rank=2, objective=objective, max_iterations=5), on_skip=None)


def test_the_transformer_gives_what_truncated_svd_does():
    ours, theirs = CodedALS(rank=4, tolerance=1e-12), TruncatedSVD(4, algorithm="arpack")
    for each in (ours, theirs):
        each.fit(RATINGS[:40])
    for name in ("singular_values_", "explained_variance_", "explained_variance_ratio_"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-4)
    single = CodedALS(rank=4).fit(RATINGS.astype(np.float32))
    assert single.components_.dtype == single.singular_values_.dtype == np.float32
    assert relative_error(ours.transform(RATINGS), theirs.transform(RATINGS)) < 1e-4
    scores = [each.inverse_transform(each.transform(RATINGS)) for each in (ours, theirs)]
    assert relative_error(*scores) < 1e-4


@pytest.mark.parametrize(
    "options",
    [{"item_damping": 0.5, "binary": True}, {"objective": "implicit", "regularization": 1}],
)
def test_the_transformer_fits_a_row_as_a_model_fits_a_new_user(options):
    transformer = CodedALS(rank=4, **options).fit(RATINGS[:40])
    [scores] = transformer.inverse_transform(transformer.transform(RATINGS[[50]]))
    history = dict(zip(RATINGS[[50]].indices.tolist(), RATINGS[[50]].data, strict=True))
    best = transformer.model_.recommend_for_history(history)
    assert scores[list(map(int, best.items))] == pytest.approx(best.scores)


def test_the_transformer_is_tuned_in_a_pipeline():
    hidden = noise(150, 3) * [9, 6, 3]
    rows, labels = hidden @ noise(3, 20, 2), hidden[:, 2] > 0  # only the third component tells
    pipeline = make_pipeline(CodedALS(), LogisticRegression())
    found = GridSearchCV(pipeline, {"codedals__rank": [1, 3]}, cv=3).fit(rows, labels)
    assert (found.best_params_, found.best_score_ > 0.9) == ({"codedals__rank": 3}, True)


@pytest.mark.workers(2)
def test_with_a_url_the_transformer_trains_on_that_master(client):
    before = len(client.jobs(limit=1000))
    here, there = (CodedALS(3, url=url).fit_transform(RATINGS) for url in (None, client.url))
    assert relative_error(there, here) < 1e-9
    assert len(client.jobs(limit=1000)) == before + 1
