"""A program that forks after `fit`. Its arguments: a case, a file of ratings, and a master's URL.

It is a process of its own, so that no earlier test decides which threads there are.
"""

import io
import multiprocessing
import signal
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.sparse import random_array
from threadpoolctl import threadpool_info

import coded_als
from coded_als import ApiError, Client, CodedALSError
from coded_als.kernels import compile_cache
from coded_als.kernels.runner import ONE_BLAS_THREAD

_DEADLINE_SECONDS = 200
_MATRIX = random_array((60, 40), density=0.3, format="csr", rng=0)


def in_children(work, count=1):
    """Return what the work returns in each of some forked children, or raise what it raises."""

    def child(sender):
        signal.alarm(_DEADLINE_SECONDS)
        try:
            sender.send(work())
        except CodedALSError as error:
            sender.send(error)

    forks, receivers = multiprocessing.get_context("fork"), []
    for _ in range(count):
        receiver, sender = forks.Pipe(duplex=False)
        with sender:
            forks.Process(target=child, args=[sender]).start()
        receivers.append(receiver)
    results = [receiver.recv() for receiver in receivers]
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results


def fitted(data, **options):
    return coded_als.fit(data, **{"rank": 3, "max_iterations": 3} | options)


def assert_alike_in_a_child(work):
    expected = work()
    assert in_children(work) == [expected]


def model_and_fit(path):
    model = fitted(path, objective="implicit")
    user, item = model.user_ids[0], model.item_ids[0]
    assert_alike_in_a_child(
        lambda: [
            model.recommend(user),
            list(model.recommend_many(model.user_ids[:5])),
            model.recommend_for_history([item]),
            model.similar_items(item),
            model.explain(user, item),
            model.to_frame(n=200).rows(),
            fitted(path, objective="implicit").recommend(user),
        ]
    )
    lazy = pl.scan_csv(path)
    with pytest.raises(CodedALSError, match=r"lazy frame.*forked.*Polars.*spawn"):
        in_children(lambda: fitted(lazy))


def reading_and_writing(path):
    frame, pandas_frame = pl.read_csv(path), pd.read_csv(path)
    frame = frame.with_columns(pl.from_epoch("timestamp"), pl.col("user").cast(str))
    titles = frame.select("item", title="Film " + pl.col("item").cast(str)).unique()
    model = fitted(path, items=titles)

    def work():
        csv, parquet = io.BytesIO(), io.BytesIO()
        model.write_recommendations(csv)
        model.write_recommendations(parquet, "parquet")
        models = fitted(frame, items=titles), fitted(pandas_frame), fitted(_MATRIX)
        lists = [each.recommend(each.user_ids[0]) for each in models]
        return csv.getvalue(), parquet.getvalue(), lists, model.evaluate(path)

    assert_alike_in_a_child(work)
    with pytest.raises(ApiError, match="nobody"):
        in_children(lambda: in_children(lambda: fitted(path, user="nobody")))


def polars_unused_before(path):
    def work():
        return fitted(pl.scan_csv(path)).item_factors.tolist()

    assert in_children(work) == [work()]


def client(path, url):
    frame = pl.read_csv(path)
    with Client(url, timeout=_DEADLINE_SECONDS) as shared:
        dataset = shared.upload(frame)
        # On one connection, the children would read each other's answers.
        ids = in_children(lambda: {shared.dataset(dataset).id for _ in range(50)}, count=3)
        assert ids == [{dataset.id}] * 3
        assert_alike_in_a_child(lambda: shared.entries(shared.upload(frame)).rows())


def amid_other_threads(_):
    """Fork while one thread loads a compiled loop, and another has BLAS held to one thread."""
    pools = threadpool_info()
    is_loading, is_inside, has_forked = (threading.Event() for _ in range(3))
    from numba.core.compiler_lock import global_compiler_lock

    def slow_turn(_):
        with global_compiler_lock:
            is_loading.set()
            has_forked.wait(1)  # in vain, as the fork waits for this thread
        return turn(None)

    def hold_blas():
        with ONE_BLAS_THREAD:
            is_inside.set()
            has_forked.wait()

    def work():
        compile_cache.turn = turn
        now = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
        assert all(now[pool["filepath"]] == pool["num_threads"] for pool in pools)
        return fitted(_MATRIX, objective="implicit").item_factors

    turn, compile_cache.turn = compile_cache.turn, slow_turn
    for target in (hold_blas, lambda: fitted(_MATRIX, objective="implicit")):
        threading.Thread(target=target, daemon=True).start()
    assert is_inside.wait(_DEADLINE_SECONDS)
    assert is_loading.wait(_DEADLINE_SECONDS)
    [factors] = in_children(work)
    has_forked.set()
    compile_cache.turn = turn
    np.testing.assert_allclose(factors, fitted(_MATRIX, objective="implicit").item_factors)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
