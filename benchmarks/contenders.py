"""Our objectives and their peers, as contenders in a race.

A peer is timed on its fit alone, from a matrix in memory. We are timed from submit to success on a
running cluster, with a dataset that is new each time, so that its shares have to be sent. Without a
client we are timed on the whole of `coded_als.fit`, from the same matrix as the peers'.
"""

import io
import os
import time
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

import coded_als
from benchmarks.courses import Course
from benchmarks.harness import timed_job
from benchmarks.peers import data_of, fit_implicit
from benchmarks.race import Contender, Fitted
from coded_als import Client
from coded_als.api import JobOptions
from coded_als.base.arrays import Array

_Result = TypeVar("_Result")
_CORES = os.cpu_count() or 1
_PENALTIES = 0.02, 0.035, 0.05, 0.07, 0.1, 0.14, 0.2  # for each rating
_CONFIDENCES = 0.5, 1, 2, 4, 10, 25, 60


def our_full(client: Client | None, course: Course) -> Contender:
    options = {"binary": True} | ({"scheme": "coded", "stragglers": 2} if client else {})
    dampings = 0, 0.15, 0.3, 0.5, 0.65, 0.8
    ladders = {
        "user_damping": dampings,
        "item_damping": dampings[:-1],
        "spectral_power": (0, 0.5, 1),
    }
    name = "coded `full`, W = 7, s = 2" if client else "`full` with no cluster"
    return Contender(name, _ours(client, course, options), ladders)


def our_implicit(client: Client | None, course: Course) -> Contender:
    options = {"objective": "implicit", "binary": True, "regularization": 1}
    options |= {"stragglers": 1} if client else {}
    ladders = {"alpha": _CONFIDENCES, "entry_regularization": (0.01, 0.03, 0.1, 0.3, 1, 3, 10)}
    name = "`implicit`, W = 3, s = 1" if client else "`implicit` with no cluster"
    return Contender(name, _ours(client, course, options), ladders)


def our_explicit(client: Client, course: Course) -> Contender:
    options = {"objective": "explicit", "stragglers": 1}
    ladders = {"regularization": _PENALTIES, "inner_steps": (1, 3, 5)}
    return Contender("`explicit`, W = 3, s = 1", _ours(client, course, options), ladders)


def irspack(course: Course) -> Contender:
    from irspack import IALSRecommender

    clicks = course.clicks

    def fit(rank: int, iterations: int, **settings: float) -> Fitted:
        peer = IALSRecommender(clicks, rank, train_epochs=iterations, n_threads=_CORES, **settings)
        with redirect_stdout(io.StringIO()):  # its progress bar
            seconds, _ = _timed(peer.learn)
        return seconds, peer.get_user_embedding(), peer.get_item_embedding()

    ladders = {
        "alpha0": (0.01, 0.03, 0.1, 0.3, 1),
        "reg": (3e-4, 1e-3, 3e-3, 1e-2, 2e-2, 4e-2, 1e-1),
        "nu": (0.5, 1),
    }
    return Contender("irspack", fit, ladders)


def implicit_library(course: Course) -> Contender:
    clicks = course.clicks

    def fit(rank: int, iterations: int, **settings: Any) -> Fitted:
        options = JobOptions(objective="implicit", rank=rank, **settings)
        seconds, peer = fit_implicit(clicks, options, iterations)
        return seconds, peer.user_factors, peer.item_factors

    ladders = {"alpha": _CONFIDENCES, "regularization": (1, 3, 10, 20, 40, 100, 300)}
    return Contender("the library `implicit`", fit, ladders)


def cmfrec(course: Course) -> Contender:
    from cmfrec import CMF

    cells = course.train.tocoo()

    def fit(rank: int, iterations: int, **settings: Any) -> Fitted:
        # Without the extra steps that it takes by default after the last iteration.
        quick = {"finalize_chol": False, "precompute_for_predictions": False, "use_float": True}
        peer = CMF(
            rank,
            niter=iterations,
            scale_lam=True,
            nthreads=_CORES,
            verbose=False,
            **quick,
            **settings,
        )
        with threadpool_limits(1, "blas"):
            seconds, _ = _timed(lambda: peer.fit(cells))
        return seconds, *_with_biases(
            peer.A_, peer.B_, peer.user_bias_ + peer.glob_mean_, peer.item_bias_
        )

    return Contender("cmfrec", fit, {"lambda_": _PENALTIES, "max_cg_steps": (1, 3, 5)})


def lenskit(course: Course) -> Contender:
    from lenskit.als import BiasedMFScorer
    from lenskit.data import from_interactions_df
    from pandas import DataFrame

    cells = course.train.tocoo()
    # Every user and item has an entry, so LensKit numbers them as we do.
    data = from_interactions_df(
        DataFrame({"user_id": cells.row, "item_id": cells.col, "rating": cells.data})
    )

    def fit(rank: int, iterations: int, **settings: float) -> Fitted:
        peer = BiasedMFScorer(embedding_size=rank, epochs=iterations, **settings)
        seconds, _ = _timed(lambda: peer.train(data))
        of_users = peer.bias.user_biases + peer.bias.global_bias
        return seconds, *_with_biases(
            peer.user_embeddings, peer.item_embeddings, of_users, peer.bias.item_biases
        )

    return Contender("LensKit", fit, {"regularization": _PENALTIES, "damping": (1, 5, 15)})


def libmf(course: Course) -> Contender:
    from libmf import mf

    cells, mean = course.train.tocoo(), course.train.data.mean()
    # It has no biases, so it is given the ratings less their mean.
    triples = np.column_stack([cells.row, cells.col, cells.data - mean]).astype(np.float32)

    def fit(rank: int, iterations: int, penalty: float, eta: float) -> Fitted:
        penalties = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": penalty, "lambda_q2": penalty}
        peer = mf.MF(
            k=rank, nr_iters=iterations, nr_threads=_CORES, eta=eta, quiet=True, **penalties
        )
        seconds, _ = _timed(lambda: peer.fit(triples))
        users, items = peer.p_factors(), peer.q_factors()
        return seconds, *_with_biases(users, items, np.full(len(users), mean), np.zeros(len(items)))

    return Contender("LIBMF", fit, {"penalty": _PENALTIES, "eta": (0.05, 0.1, 0.2)}, enough=40)


def _ours(
    client: Client | None, course: Course, options: Mapping[str, Any]
) -> Callable[..., Fitted]:
    def fit(rank: int, iterations: int, **settings: Any) -> Fitted:
        # In float32, as every peer is and as a file of ratings would be. A matrix gets float64.
        settings |= {"max_iterations": iterations, "tolerance": 0, "precision": "float32"}
        if client:
            dataset = client.upload(course.train)
            seconds, job = timed_job(client, dataset, rank=rank, **options, **settings)
            fitted = client.download(job.model or "")
            client.delete_model(job.model or "")
            client.delete_dataset(dataset)
        else:
            settings |= {"rank": rank, "progress": lambda _: None, **options}
            seconds, fitted = _timed(lambda: coded_als.fit(course.train, **settings))
        model = data_of(fitted)
        return seconds, *_with_biases(
            model.user_factors, model.item_factors, model.user_biases, model.item_biases
        )

    return fit


def _with_biases(
    users: Array, items: Array, of_users: Array, of_items: Array
) -> tuple[Array, Array]:
    """Return vectors whose product is that of the factors, plus both biases."""
    return (
        np.column_stack([users, of_users, np.ones(len(users))]),
        np.column_stack([items, np.ones(len(items)), of_items]),
    )


def _timed(work: Callable[[], _Result]) -> tuple[float, _Result]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result
