"""Tuned peers on the tasks of `learn`: irspack's item neighbours and EASE, and `implicit`'s ALS.

Each is tuned on the task's validation form, one setting at a time, and then trained on all the
training events. Its input is tuned too: ones or logarithms of counts, and how fast old events fade
in training and in the history that it is asked with. Where repeats count, no item is left out.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from implicit.cpu.als import AlternatingLeastSquares
from irspack import CosineKNNRecommender, DenseSLIMRecommender
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

from benchmarks.harness import Figure, Setup, print_table
from benchmarks.shops import Task, tasks_of
from coded_als.base.arrays import Array, panels

_Scorer = Callable[[Any], Array]  # from some users' histories to their scores for all items
_TUNED_ON = 2000  # users
_MOST_EASE_ITEMS = 15_000  # it inverts a dense matrix with a row for each item
_INPUTS: dict[str, Sequence[Any]] = {
    "history_half_life": (np.inf, 200, 20, 3, 1),  # in the user's events
    "counts": (False, True),
    "half_life": (np.inf, 0.1),  # as a share of the log's span
}


def _neighbours(matrix: Any, **settings: Any) -> _Scorer:
    peer = CosineKNNRecommender(matrix, normalize=True, **settings).learn()
    return peer.get_score_cold_user  # type: ignore[no-any-return]


def _ease(matrix: Any, reg: float) -> _Scorer:
    return DenseSLIMRecommender(matrix, reg).learn().get_score_cold_user  # type: ignore[no-any-return]


def _als(matrix: Any, **settings: Any) -> _Scorer:
    with threadpool_limits(1, "blas"):
        peer = AlternatingLeastSquares(iterations=8, random_state=0, **settings)
        peer.fit(matrix, show_progress=False)
    return lambda rows: peer.recalculate_user(np.arange(rows.shape[0]), rows) @ peer.item_factors.T


_PEERS: dict[str, tuple[Callable[..., _Scorer], dict[str, Sequence[Any]]]] = {
    "item neighbours": (_neighbours, {"top_k": (100, 20, 500), "shrinkage": (10, 0, 100)}),
    "EASE": (_ease, {"reg": (200, 40, 1000)}),
    "implicit": (_als, {"alpha": (10, 2, 40), "regularization": (10, 100), "factors": (64, 128)}),
}


class _Cells(NamedTuple):
    """A task's events as numbers. Only test events of known users and items count."""

    task: Task
    train: pl.DataFrame
    test: Any

    @classmethod
    def of(cls, task: Task) -> "_Cells":
        train = task.train.with_columns(
            u=pl.col("user").rank("dense") - 1, i=pl.col("item").rank("dense") - 1
        )
        users, items = (train.select(a, b).unique() for a, b in (("user", "u"), ("item", "i")))
        test = task.test.join(users, "user").join(items, "item").unique(["u", "i"])
        if not task.repeats:
            test = test.join(train, ["u", "i"], how="anti")
        time, back = pl.col("time").cast(pl.Int64), pl.len() - 1 - pl.int_range(pl.len())
        age: Any = 0
        if "time" in train.columns:
            train, age = (
                train.sort("time", maintain_order=True),
                (time.max() - time) / (time.max() - time.min()),
            )
        is_ordered = "time" in train.columns or "ordered" in task.options
        train = train.with_columns(age=age, back=back.over("u") if is_ordered else 0)
        cells = np.ones(len(test)), (test["u"], test["i"])
        return cls(task, train, csr_matrix(cells, (len(users), len(items))))

    def matrix(self, counts: bool, half_life: float, history_half_life: float = np.inf) -> Any:
        weight = 0.5 ** (pl.col("age") / half_life + pl.col("back") / history_half_life)
        merged = self.train.group_by("u", "i").agg(
            w=weight.sum().log1p() if counts else weight.max()
        )
        return csr_matrix((merged["w"], (merged["u"], merged["i"])), self.test.shape, np.float32)

    def measured(self, scorer: _Scorer, histories: Any, most: int | None = None) -> float:
        users, k, found = np.flatnonzero(self.test.getnnz(axis=1)), self.task.k, []
        users, gains = (
            np.random.default_rng(0).permutation(users)[:most],
            1 / np.log2(np.arange(k) + 2),
        )
        for some in panels(len(users), 1, 500):
            rows, answers = histories[users[some]], self.test[users[some]]
            scores = np.asarray(scorer(rows))
            if not self.task.repeats:
                scores[rows.tocoo().coords] = -np.inf
            best = np.argpartition(-scores, k)[:, :k]
            best = np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1)), 1)
            hits, sizes = answers[np.arange(len(best))[:, None], best].toarray(), answers.getnnz(1)
            ndcg = hits @ gains / gains.cumsum()[np.minimum(sizes, k) - 1]
            found.append(ndcg if self.task.metric == "ndcg" else hits.sum(axis=1) / sizes)
        return float(np.concatenate(found).mean())


def measure(setup: Setup) -> Iterator[Figure]:
    rows = []
    for (name, task), (_, validation) in zip(tasks_of(setup), tasks_of(setup, True), strict=True):
        cells, tuning = _Cells.of(task), _Cells.of(validation)
        for peer, (train, grid) in _PEERS.items():
            if peer != "EASE" or cells.test.shape[1] <= _MOST_EASE_ITEMS:
                best = _tuned(tuning, train, grid)
                rows.append([name, peer, f"{_trial(cells, train)(best, None):.4f}", best])
                print(*rows[-1], flush=True)
    print_table(["task", "peer", "figure", "settings"], rows)
    yield from ()


def _tuned(
    cells: _Cells, train: Callable[..., _Scorer], grid: dict[str, Sequence[Any]]
) -> dict[str, Any]:
    best, trial = (
        {name: values[0] for name, values in (_INPUTS | grid).items()},
        _trial(cells, train),
    )
    most, train_rows = trial(best, _TUNED_ON), cells.train
    applies = {
        "history_half_life": train_rows["back"].max(),
        "counts": cells.task.repeats,
        "half_life": train_rows["age"].max(),
    }
    for name, values in (_INPUTS | grid).items():
        for value in values[1:] if applies.get(name, True) else ():
            if (found := trial(best | {name: value}, _TUNED_ON)) > most:
                best, most = best | {name: value}, found
    return best


def _trial(
    cells: _Cells, train: Callable[..., _Scorer]
) -> Callable[[dict[str, Any], int | None], float]:
    @functools.lru_cache(1)
    def trained(counts: bool, half_life: float, **settings: Any) -> _Scorer:
        return train(cells.matrix(counts, half_life), **settings)

    def trial(settings: dict[str, Any], users: int | None) -> float:
        scorer = trained(**{n: value for n, value in settings.items() if n != "history_half_life"})
        return cells.measured(scorer, cells.matrix(**{n: settings[n] for n in _INPUTS}), users)

    return trial
