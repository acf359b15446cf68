"""The data that races are run on, and one measure of quality for every contender's factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import csr_matrix, load_npz

from benchmarks.harness import Setup
from benchmarks.split import Split
from coded_als.base.arrays import Array

_JUDGED_USERS = 3000  # a fixed sample, since ranking for all of Gowalla's takes longer than a fit
_DISCOUNTS = 1 / np.log2(np.arange(2, 12))


@dataclass(frozen=True)
class Course:
    """Training and test entries, and the ranks that are worth trying on them."""

    name: str
    train: Any
    test: Any
    ranks: tuple[int, ...]

    @property
    def has_ratings(self) -> bool:
        return bool(np.ptp(self.train.data))

    @property
    def clicks(self) -> Any:
        """The training entries as ones."""
        return (self.train != 0).astype(np.float32)

    def ndcg(self, users: Array, items: Array) -> float:
        """Return NDCG@10 over the items that a user has not seen. Every test entry is relevant."""
        tested = np.flatnonzero(np.diff(self.test.indptr))
        rows = np.random.default_rng(0).permutation(tested)[:_JUDGED_USERS]
        scores = users[rows].astype(np.float32) @ items.astype(np.float32).T
        scores[self.train[rows].nonzero()] = -np.inf
        total = 0.0
        for row, own in zip(rows, scores, strict=True):
            best = np.argpartition(own, -10)[-10:]
            relevant = self.test.indices[self.test.indptr[row] : self.test.indptr[row + 1]]
            hits = np.isin(best[np.argsort(-own[best])], relevant)
            total += hits @ _DISCOUNTS / _DISCOUNTS[: len(relevant)].sum()
        return total / len(rows)

    def rmse(self, users: Array, items: Array) -> float:
        """Return the RMSE of predictions that are clipped to the ratings' range."""
        cells, known = self.test.tocoo(), self.train.data
        predicted = np.vecdot(users[cells.row], items[cells.col]).clip(known.min(), known.max())
        return float(np.sqrt(np.mean((predicted - cells.data) ** 2)))


def courses(setup: Setup) -> Iterator[Course]:
    """Yield a million generated ratings or the user's file, and the public data that is there."""
    name = setup.ratings.name if setup.ratings else "a million generated ratings"
    yield _from_csv(name, setup.ratings_file(), (8, 16, 32, 64))
    if path := setup.public("ml-latest-small/ratings.csv"):
        yield _from_csv("ml-latest-small", path, (16, 32, 64, 128))
    if path := setup.public("gowalla/train.npz"):
        train, test = (
            csr_matrix(load_npz(file), dtype=np.float32)
            for file in (path, path.with_name("test.npz"))
        )
        yield Course("Gowalla", train, test, (64, 128, 256))


def _from_csv(name: str, path: Path, ranks: tuple[int, ...]) -> Course:
    split = Split(path)
    ids = {side: split.train[side].unique().sort() for side in ("user", "item")}

    def matrix(rows: pl.DataFrame) -> Any:
        rows = rows.with_columns(
            pl.col(side).replace_strict(known, np.arange(len(known)), default=None)
            for side, known in ids.items()
        ).drop_nulls()
        cells = rows["rating"].to_numpy(), (rows["user"].to_numpy(), rows["item"].to_numpy())
        return csr_matrix(cells, (len(ids["user"]), len(ids["item"])), dtype=np.float32)

    return Course(name, matrix(split.train), matrix(split.test), ranks)
