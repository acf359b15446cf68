"""The ratings matrix in memory and on disk, and helpers for dense and sparse matrices alike."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeAlias

import numpy as np
import polars as pl
from scipy.sparse import csc_array, csr_array

from coded_als.base.arrays import Array, panels
from coded_als.base.caches import Recent, recent
from coded_als.base.npy import map_arrays, save_arrays
from coded_als.base.scratch import Scratch
from coded_als.base.texts import is_variable, packed, unpacked
from coded_als.data.baskets import BasketIds
from coded_als.data.events import Events
from coded_als.data.parquet import write_frames
from coded_als.data.sparse import Sparse, occurrences

Matrix: TypeAlias = "Array | Sparse | csc_array[Any]"

_MOST_STATISTICS = 24  # enough for one search; a statistic has at most a number per user and item


@dataclass(frozen=True)
class Ratings:
    """A matrix with a row for each user and a column for each item, and the ids of both.

    A sparse matrix stores exactly the observed cells, zeros included, with sorted columns. In a
    dense one every cell is observed.
    """

    matrix: "Array | Sparse"
    user_ids: Array
    item_ids: Array
    times: Array | None = None  # of a sparse matrix's entries, in seconds; NaN where unknown
    dataset: str = ""  # the id under which a master stores them
    scratch: Scratch = field(default_factory=Scratch)  # for arrays that are made from the entries
    # Counts, norms and the like. Each took a pass over the entries, which later jobs are spared.
    statistics: Recent = field(default_factory=lambda: recent(_MOST_STATISTICS))
    # The events, if any pair repeats or they have baskets. Read them through `events`.
    unmerged: Events | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the cache of statistics out of a pickle."""
        kept = {name: value for name, value in vars(self).items() if name != "statistics"}
        return partial(Ratings, **kept), ()

    @property
    def events(self) -> Events:
        """Every row that was read."""
        return Events(self.sparse(), self.times) if self.unmerged is None else self.unmerged

    @property
    def event_count(self) -> int:
        """The number of events. Unlike `len(events)`, it makes no copy of a dense matrix."""
        return self.entries if self.unmerged is None else len(self.unmerged)

    @property
    def entries(self) -> int:
        """The number of observed cells."""
        return int(self.matrix.size)

    def sparse(self) -> Sparse:
        """Return the matrix in CSR form, with every observed cell stored, zeros too."""
        if not isinstance(self.matrix, np.ndarray):
            return self.matrix
        users, items = self.matrix.shape
        columns, starts = (
            np.tile(np.arange(items, dtype=np.int32), users),
            items * np.arange(users + 1),
        )
        return csr_array((self.matrix.ravel(), columns, starts), shape=(users, items))

    def write_entries(self, file: BinaryIO) -> None:
        """Write the observed cells as Parquet, with the columns user, item, value and any time."""

        def timed(times: Array) -> Iterator[pl.DataFrame]:
            end = 0
            for frame in self.frames():
                yield frame.with_columns(time=time_series(times[end : (end := end + len(frame))]))

        write_frames(self.frames() if self.times is None else timed(self.times), file)

    def frames(self) -> Iterator[pl.DataFrame]:
        """Yield the observed cells a few users at a time, as frames of user, item and value."""
        user_ids, item_ids = id_series(self.user_ids), id_series(self.item_ids)
        for rows in panels(len(user_ids), self.entries / len(user_ids), 1 << 18):
            cells = Ratings(self.matrix[rows], self.user_ids[rows], self.item_ids).sparse().tocoo()
            users, items = user_ids[rows][cells.row], item_ids[cells.col]
            yield pl.DataFrame({"user": users, "item": items, "value": cells.data})

    def save(self, folder: Path) -> None:
        """Write the arrays to a folder as `.npy` files, for `load`."""
        matrix = self.matrix
        arrays: dict[str, Array] = {"user_ids": self.user_ids, "item_ids": self.item_ids}
        if isinstance(matrix, np.ndarray):
            arrays["matrix"] = matrix
        else:
            arrays |= {"values": matrix.data, "items": matrix.indices, "starts": matrix.indptr}
        arrays |= {} if self.times is None else {"times": self.times}
        events = self.unmerged
        if events is not None and events.rule:
            cells, arrays["event_rule"] = events.cells, np.array(events.rule)
            arrays |= {"event_values": cells.data, "event_items": cells.indices}
            arrays |= {"event_starts": cells.indptr}
            arrays |= {} if events.times is None else {"event_times": events.times}
        if events is not None and events.baskets is not None and events.basket_ids:
            arrays["baskets"], ids = events.baskets, events.basket_ids
            arrays |= {"basket_text": ids.text, "basket_starts": ids.starts}
        save_arrays(folder, packed(arrays))

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Return saved ratings, which are mapped and not read."""
        arrays = unpacked(map_arrays(folder))
        user_ids, item_ids = arrays["user_ids"], arrays["item_ids"]
        shape = len(user_ids), len(item_ids)

        def cells(prefix: str) -> Sparse:
            values, items, starts = (arrays[prefix + n] for n in ("values", "items", "starts"))
            return csr_array((values, items, starts), shape)

        matrix, times = arrays["matrix"] if "matrix" in arrays else cells(""), arrays.get("times")
        ratings = cls(matrix, user_ids, item_ids, times, folder.name)
        if "event_rule" in arrays:
            events = Events(cells("event_"), arrays.get("event_times"), str(arrays["event_rule"]))
            ratings = replace(ratings, unmerged=events)
        if "baskets" in arrays:
            ids = BasketIds(arrays["basket_text"], arrays["basket_starts"])
            events = replace(ratings.events, baskets=arrays["baskets"], basket_ids=ids)
            ratings = replace(ratings, unmerged=events)
        return ratings


def id_series(ids: Array) -> pl.Series:
    return pl.Series(ids.tolist() if is_variable(ids) else ids, dtype=pl.String)


def time_series(seconds: Array) -> pl.Series:
    """Return seconds since 1970 as times in UTC, with null for NaN."""
    whole = pl.Series(np.round(seconds * 1e6)).cast(pl.Int64, strict=False)
    return whole.cast(pl.Datetime("us", "UTC"))


def entry_counts(matrix: "Array | Sparse") -> tuple[Array, Array]:
    """Return the number of observed cells of each user, and of each item."""
    users, items = matrix.shape
    if isinstance(matrix, np.ndarray):
        return np.full(users, items), np.full(items, users)
    return np.diff(matrix.indptr), occurrences(matrix.indices, items)


def dense_rows(matrix: Matrix, rows: slice, dtype: str | None) -> Array:
    """Return these rows as a dense array: a view, if the matrix is dense and of that type."""
    panel = matrix[rows]
    return np.asarray(panel if isinstance(panel, np.ndarray) else panel.toarray(), dtype)


def times(matrix: Matrix, right: Array, dtype: str) -> Array:
    """Return `matrix @ right` in `dtype`, without converting a whole dense matrix at once."""
    right = right.astype(dtype, copy=False)
    if not isinstance(matrix, np.ndarray):
        return np.asarray(matrix.astype(dtype, copy=False) @ right)
    slices = panels(len(matrix), matrix.shape[1], 1 << 22)
    return np.concatenate([dense_rows(matrix, rows, dtype) @ right for rows in slices])
