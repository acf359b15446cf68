"""Training and test rows: counting from 0, row i is a test row when i mod 5 = 4."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import csr_matrix

from coded_als import Model, api


class Split:
    """Of a CSV file with a header, whose first columns are user, item and rating."""

    def __init__(self, path: Path) -> None:
        rows = pl.read_csv(path, infer_schema=False).select(
            user=pl.nth(0), item=pl.nth(1), rating=pl.nth(2).cast(pl.Float64)
        )
        is_test = pl.int_range(pl.len()) % 5 == 4
        self.train, self.test = rows.filter(~is_test), rows.filter(is_test)

    def evaluate(self, model: Model) -> api.Evaluation:
        return model.evaluate(self.test)

    def matrix(self, model: Model, *, binary: bool = False) -> Any:
        """The training rows for a peer, in the model's order of users and items."""
        users, items = (
            _rows(self.train["user"], model.user_ids),
            _rows(self.train["item"], model.item_ids),
        )
        values = self.train["rating"].to_numpy()
        values = np.ones_like(values) if binary else values
        return csr_matrix((values.astype(np.float32), (users, items)))


def _rows(ids: pl.Series, known: Any) -> Any:
    return ids.replace_strict(known.tolist(), list(range(len(known)))).to_numpy()
