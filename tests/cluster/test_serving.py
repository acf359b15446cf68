"""Serving: one suite for every objective, against brute force."""

import csv
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import mean_absolute_error, ndcg_score, root_mean_squared_error
from sklearn.metrics.pairwise import cosine_similarity

from coded_als import Client, CodedALSError, Model, UnknownId
from tests.support.objectives import (
    all_scores,
    as_sparse,
    solve_row,
    solve_side,
    stars,
    weights_and_targets,
)
from tests.support.processes import command

pytestmark = pytest.mark.workers(2)
WHOLE = stars(50, 130, density=0.4)
IS_TEST = np.random.default_rng(5).random(WHOLE.shape) < 0.2
TRAIN, TEST = np.where(IS_TEST, np.nan, WHOLE), np.where(IS_TEST, WHOLE, np.nan)
TRAIN[49], TRAIN[:, 129] = np.nan, np.nan  # a user and an item that only the test rows have
KINDS = {
    "full": {"regularization": 1.0},
    "damped": {"binary": True, "user_damping": 0.5, "item_damping": 0.25},
    "implicit": {"objective": "implicit", "regularization": 3},
    "implicit, log": {
        "objective": "implicit",
        "transform": "log",
        "entry_regularization": 0.1,
        "regularization": 1,
    },
    "explicit": {"objective": "explicit", "regularization": 0.02},
    "non-negative": {"objective": "explicit", "nonnegative": True},
}


@pytest.fixture(scope="module", params=KINDS)
def stored(request, shared_cluster):
    with Client(shared_cluster(2).url) as client:
        options = {"rank": 4, "tolerance": 1e-6, "precision": "float64"} | KINDS[request.param]
        job = client.wait(client.submit(client.upload(as_sparse(TRAIN)), **options))
        return job.model, client.download(job.model)


@pytest.fixture
def model(stored):
    return stored[1]


def ranking(scores, barred):
    return [str(i) for i in np.argsort(-scores, kind="stable") if i not in barred and i != 129]


def seen(user):
    return set(np.flatnonzero(np.isfinite(TRAIN[user])))


def history_of(user):
    return {int(item): TRAIN[user, item] for item in seen(user)}


def test_recommendations_are_the_best_unseen_items(model):
    scores = all_scores(model)
    for n in (1, 7, 10**6):
        for user, found in enumerate(model.recommend_many(range(49), n)):
            assert (found.user, found.known) == (str(user), True)
            assert found.items == ranking(scores[user], seen(user))[:n]
            assert found.scores == pytest.approx([scores[user, int(item)] for item, _ in found])


def test_a_filtered_item_never_comes_back(model):
    scores, candidates = all_scores(model)[3], [*range(0, 40), "nope"]
    found = model.recommend("3", 500, exclude=[5, "6", "nope"], candidates=candidates)
    assert found.items == ranking(scores, seen(3) | {5, 6, *range(40, 130)})
    assert found.unknown_items == ["nope"]
    assert model.recommend(3, 500, include_seen=True).items == ranking(scores, set())
    assert model.recommend(3, candidates=[]).items == []
    with pytest.raises(CodedALSError, match="list of ids"):
        model.recommend(3, exclude="42")


def test_a_history_is_fitted_as_training_would_fit_it(model):
    options, parts = model.options, model._data
    if options.objective == "full":
        weights, targets = (array[3] for array in weights_and_targets(TRAIN, options))
        penalties = [options.regularization] * 4
        expected = model.item_factors @ solve_row(weights, targets, model.item_factors, penalties)
    else:
        mean = np.nanmean(TRAIN) if options.objective == "explicit" else 0
        u, bias = solve_side(TRAIN[3:4], model.item_factors, parts.item_biases, mean, options)
        expected = model.item_factors @ u[0] + mean + bias + parts.item_biases
    found = model.recommend_for_history(history_of(3) | {"nope": 5}, 20)
    assert (found.items, found.unknown_items) == (ranking(expected, seen(3))[:20], ["nope"])
    assert found.scores == pytest.approx([expected[int(item)] for item in found.items])


def test_unknown_ids_are_said_to_be_so(model):
    counts = np.isfinite(TRAIN).sum(axis=0)
    for found in (
        model.recommend("stranger"),
        model.recommend(49),
        model.recommend_for_history(["x"]),
    ):
        assert not found.known
        assert (
            found.scores
            == sorted(counts, reverse=True)[:10]
            == [counts[int(i)] for i in found.items]
        )
    found = model.predict([0, 49, 0, "x"], [1, 1, 129, 1])
    assert [score is None for score in found.scores] == [False, True, True, True]
    assert (found.unknown_users, found.unknown_items) == (["49", "x"], ["129"])
    for call in (lambda: model.similar_items(129), lambda: model.explain("x", 1)):
        with pytest.raises(UnknownId, match="had no rating"):
            call()


def test_predictions_are_clipped_for_explicit_only(model):
    expected = all_scores(model)[:49, :129]
    users, items = np.indices(expected.shape).reshape(2, -1)
    if model.options.objective == "explicit":
        assert expected.max() > 5 or model.options.nonnegative
        expected = expected.clip(0, 5)
    assert model.predict(users, items).scores == pytest.approx(expected.ravel())


def test_neighbours_are_by_cosine(model):
    for found, factors in (
        (model.similar_items(2, 5), model.item_factors),
        (model.similar_users(2, 5), model.user_factors),
    ):
        cosines = cosine_similarity(factors)[2]
        assert "2" not in found.ids
        assert found.scores == pytest.approx(np.sort(np.delete(cosines, 2))[::-1][:5])
        assert found.scores == pytest.approx(cosines[list(map(int, found.ids))])


def test_an_explanations_parts_sum_to_the_score(model):
    [(item, score)] = model.recommend(3, 1)
    found = model.explain(3, item)
    assert found.score == pytest.approx(score)
    assert found.baseline + sum(found.contributions) + found.remainder == pytest.approx(score)
    assert abs(found.remainder) < 0.02 * abs(score)
    assert set(map(int, found.items)) == seen(3)

    fresh = model.explain_for_history(history_of(3), item)
    [(_, score)] = model.recommend_for_history(history_of(3), candidates=[item])
    assert fresh.baseline + sum(fresh.contributions) == pytest.approx(score)


def test_metrics_are_the_textbooks(stored, client, http):
    model_id, model = stored
    request = {"dataset": client.upload(as_sparse(TEST)).id, "k": 5}
    found = http.post(f"/v1/models/{model_id}/evaluate", json=request).json()
    as_trained = np.log1p if model.options.transform == "log" else np.asarray
    test = as_trained(TEST[:49, :129])
    users, items = np.nonzero(np.isfinite(test))
    assert (found["rows"], found["unknown_rows"]) == (
        len(users),
        np.isfinite(TEST).sum() - len(users),
    )
    predicted = model.predict(users, items).scores
    assert found["rmse"] == pytest.approx(root_mean_squared_error(test[users, items], predicted))
    assert found["mae"] == pytest.approx(mean_absolute_error(test[users, items], predicted))
    assert found["popular"]["mae"] == pytest.approx(
        np.nanmean(np.abs(test - np.nanmean(as_trained(TRAIN))))
    )

    tested = np.unique(users)
    scores = np.where(np.isfinite(TRAIN), -1e9, all_scores(model))[tested, :129]
    relevant = np.isfinite(test[tested])
    assert found["ndcg"] == pytest.approx(ndcg_score(relevant, scores, k=5))
    precision, recall, average = [], [], []
    for row, wanted in zip(scores, relevant, strict=True):
        hits = [place for place, item in enumerate(np.argsort(-row)[:5], 1) if wanted[item]]
        precision.append(len(hits) / 5)
        recall.append(len(hits) / wanted.sum())
        average.append(sum(n / place for n, place in enumerate(hits, 1)) / min(5, wanted.sum()))
    assert [found[name] for name in ("precision", "recall", "map")] == pytest.approx(
        np.mean([precision, recall, average], axis=1)
    )


def test_the_popular_baseline_by_hand(client, http):
    train = [
        ("a", "x", 1),
        ("b", "x", 1),
        ("c", "x", 1),
        ("b", "y", 1),
        ("c", "y", 1),
        ("c", "z", 1),
    ]
    job = client.wait(client.submit(client.upload(train), rank=1))
    test = client.upload([("a", "z", 5), ("a", "x", 5), ("b", "z", 1), ("d", "x", 5)])
    request = {"dataset": test.id, "k": 2, "relevant_from": 4}
    found = http.post(f"/v1/models/{job.model}/evaluate", json=request).json()
    assert [found[name] for name in ("rows", "unknown_rows", "seen_rows", "users")] == [3, 1, 1, 1]
    # a is offered y, then z.
    expected = {"precision": 1 / 2, "recall": 1, "ndcg": 1 / np.log2(3), "map": 1 / 2}
    assert {name: found["popular"][name] for name in expected} == pytest.approx(expected)


def test_the_routes_the_file_and_the_model_agree(stored, http, tmp_path):
    model_id, model = stored
    model.save(tmp_path / "model")
    model = Model.load(tmp_path / "model")

    def post(route, **body):
        return http.post(f"/v1/models/{model_id}/{route}", json=body)

    results = post("recommend", users=[3, "4", "x"], n=3, exclude=[1]).json()["results"]
    assert results == [vars(found) for found in model.recommend_many([3, 4, "x"], 3, exclude=[1])]
    assert post("recommend", history={"2": 5}).json()["results"] == [
        vars(model.recommend_for_history({2: 5}))
    ]
    for answer, expected in [
        (post("predict", users=[1, 2], items=["3", "x"]), model.predict([1, 2], [3, "x"])),
        (post("similar", user=0), model.similar_users(0)),
        (post("explain", user=1, item=2), model.explain(1, 2)),
    ]:
        assert answer.json() == vars(expected) | {"model": model_id}
    assert post("similar", item="x").status_code == 404
    assert "give pairs" in post("predict", users=[1], items=[]).json()["detail"]
    assert "either users or history" in post("recommend").json()["detail"]
    exported = pl.read_parquet(http.get(f"/v1/models/{model_id}/export?format=parquet&n=3").content)
    assert exported["item"].to_list() == [
        i for f in model.recommend_many(range(49), 3) for i in f.items
    ]


def test_an_export_is_whole_in_batches_and_runs_no_formula(client, tmp_path, monkeypatch):
    monkeypatch.setattr("coded_als.model.export._FRAME_ROWS", 1)
    monkeypatch.setattr("coded_als.recommenders.ranking._BATCH_SCORES", 1)
    items = ["=1+1", "@SUM(A1)", "+x", "-2+3", "-5", 'a";=b']
    model = client.fit([(f"={n}", items[n % 6], 1) for n in range(40)], rank=2)
    model.export(tmp_path / "all.csv", 100)
    model.export(tmp_path / "all.parquet", 100)
    with (tmp_path / "all.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 40 * 5
    assert {row["item"] for row in rows} == {"'=1+1", "'@SUM(A1)", "'+x", "'-2+3", "-5", 'a";=b'}
    assert all(row["user"].startswith("'=") for row in rows)
    expected = [(f.user, i) for f in model.recommend_many(model.user_ids, 100) for i in f.items]
    assert pl.read_parquet(tmp_path / "all.parquet").select("user", "item").rows() == expected
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
@pytest.mark.heavy
def test_the_commands_work_on_the_file_alone(client, tmp_path):
    model = client.fit(as_sparse(TRAIN), rank=3, objective="explicit")
    model.save(tmp_path / "m.npz")
    (tmp_path / "test.csv").write_text("user;item;rating\n0;1;4\nx;1;2\n")

    def run(line):
        name, *rest = line.split()
        result = command(name, "m.npz", *rest, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        return result

    assert "most popular" in run("recommend stranger").stderr
    assert (
        run("recommend --history 2=5 -n 1").stdout.split()[0]
        == model.recommend_for_history({2: 5}).items[0]
    )
    assert run("similar 2 -n 1").stdout.split()[0] == model.similar_items(2).ids[0]
    [score] = model.predict([0], [1]).scores
    assert float(run("predict 0 1").stdout) == pytest.approx(score, abs=1e-4)
    *parts, total = (float(line.split("\t")[1]) for line in run("explain 0 1").stdout.splitlines())
    assert sum(parts) == pytest.approx(total, abs=1e-2)
    found = json.loads(run("evaluate test.csv --json").stdout)
    assert (found["rmse"], found["unknown_rows"]) == (pytest.approx(abs(score - 4)), 1)
    run("export all.csv")
    assert pl.read_csv(tmp_path / "all.csv").height == 490


def test_what_is_no_id_is_refused_rather_than_unknown(client):
    model = client.fit(as_sparse(TRAIN), rank=2, max_iterations=1)
    for call in (
        lambda: model.recommend(["1", "2"]),
        lambda: model.recommend(1, exclude=model.recommend(1)),
        lambda: model.recommend(1, exclude=np.int64(4)),
        lambda: model.recommend_for_history(pd.Series({"31": 4.0})),
    ):
        with pytest.raises(CodedALSError, match=r"expected|Series"):
            call()
    assert dict(found := model.similar_items(2)) == dict(zip(found.ids, found.scores, strict=True))
