"""`tune` with no option but the goal: its quality on unseen rows, and its time.

Times are against one default fit of the library `implicit`. irspack's own tuning of its iALS gets
as long as our whole job took, and then fits its winner on all training rows on top of that.
"""

import logging
import time
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import optuna
from implicit.cpu.als import AlternatingLeastSquares
from irspack import Evaluator, IALSRecommender, rowwise_train_test_split
from scipy.sparse import csr_matrix, load_npz
from threadpoolctl import threadpool_limits

from benchmarks.harness import Figure, Setup, ratio, timed_job
from benchmarks.peers import data_of, with_factors
from benchmarks.split import Split
from coded_als import Client, Model, local_cluster


def measure(setup: Setup) -> Iterator[Figure]:
    with local_cluster(7) as url, Client(url) as client:
        million = Split(setup.ratings_file())
        for name in ("full", "implicit", "explicit"):  # compiles the loops
            for precision in ("float32", "float64"):
                client.fit(million.test, objective=name, precision=precision, max_iterations=1)
        yield from _ranking(
            client, "a million ratings", million.train, million.test, "ndcg", 10, most_time=10
        )
        yield from _rating(client, "a million ratings", million, most_time=10)
        if path := setup.public("ml-latest-small/ratings.csv"):
            small = Split(path)
            yield from _ranking(
                client, "ml-latest-small", small.train, small.test, "ndcg", 10, least=0.36
            )
            yield from _rating(client, "ml-latest-small", small, most=0.845)
        if path := setup.public("gowalla/train.npz"):
            train, test = load_npz(path), load_npz(Path(path).with_name("test.npz"))
            yield from _ranking(
                client, "Gowalla", train, test, "recall", 20, least=0.191, most_time=30
            )


def _ranking(
    client: Client,
    name: str,
    train: Any,
    test: Any,
    metric: str,
    k: int,
    least: float | None = None,
    most_time: float | None = None,
) -> Iterator[Figure]:
    dataset = client.upload(train)
    seconds, job = timed_job(client, dataset, tune={"goal": "ranking"})
    model = client.download(job.model or "")
    found, plain = model.evaluate(test, k), client.train(dataset).evaluate(test, k)
    ours = getattr(found, metric)
    default, popular = getattr(plain, metric), getattr(found.popular, metric)
    detail = f"defaults {default:.4f}, most popular {popular:.4f}; {job.best}"
    yield Figure(f"{name}: {metric}@{k}", ours, at_least=least, detail=detail)
    matrix = _matrix(model)
    yield ratio(
        f"{name}: `tune` / one fit of `implicit`",
        [seconds],
        [_library_seconds(matrix)],
        at_most=most_time,
    )
    peer, trials = _tuned_by_irspack(matrix, seconds)
    theirs = getattr(with_factors(model, peer).evaluate(test, k), metric)
    detail = f"{theirs:.4f} after {trials} trials"
    yield Figure(
        f"{name}: irspack's {metric}@{k} in the same time / ours", theirs / ours, 1, detail=detail
    )


def _rating(
    client: Client,
    name: str,
    split: Split,
    most: float | None = None,
    most_time: float | None = None,
) -> Iterator[Figure]:
    dataset = client.upload(split.train)
    seconds, job = timed_job(client, dataset, tune={"goal": "rating"})
    model, plain = client.download(job.model or ""), client.train(dataset, objective="explicit")
    found = split.evaluate(model)
    default, mean = split.evaluate(plain).rmse, found.popular.rmse
    detail = f"defaults {default:.4f}, mean rating {mean:.4f}; {job.best}"
    yield Figure(f"{name}: RMSE", found.rmse or 0, most, detail=detail)
    what = f"{name}: `tune --goal rating` / one fit of `implicit`"
    yield ratio(what, [seconds], [_library_seconds(_matrix(model))], at_most=most_time)


def _matrix(model: Model) -> Any:
    """Return the model's training entries as ones, in its own order of users and items."""
    data = data_of(model)
    ones = np.ones(len(data.history_items), np.float32)
    shape = len(model.user_ids), len(model.item_ids)
    return csr_matrix((ones, data.history_items, data.history_starts.astype(np.int32)), shape)


def _library_seconds(matrix: Any) -> float:
    with threadpool_limits(1, "blas"):  # as its documentation asks
        started = time.perf_counter()
        AlternatingLeastSquares().fit(matrix, show_progress=False)
        return time.perf_counter() - started


def _tuned_by_irspack(matrix: Any, seconds: float) -> tuple[Any, int]:
    """Return the factors of its winner, and how many trials it ran."""
    optuna.logging.set_verbosity(logging.ERROR)
    train, validation = rowwise_train_test_split(matrix, test_ratio=0.2, random_state=0)
    quiet = logging.getLogger("irspack tuning")
    best, trials = IALSRecommender.tune(
        train,
        Evaluator(validation, cutoff=10, target_metric="ndcg"),
        n_trials=1000,
        timeout=int(seconds) + 1,
        tuning_random_seed=0,
        logger=quiet,
    )
    winner = IALSRecommender(matrix, **best).learn()
    return SimpleNamespace(
        user_factors=winner.get_user_embedding(), item_factors=winner.get_item_embedding()
    ), len(trials)
