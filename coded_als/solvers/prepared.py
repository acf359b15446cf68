"""The entries that a job trains on, and the views of them that backends take."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array
from coded_als.base.caches import Lazy, Recent, recent
from coded_als.base.errors import Problem
from coded_als.base.scratch import Scratch, in_parts
from coded_als.data.events import Events
from coded_als.data.ratings import Ratings, entry_counts
from coded_als.data.sparse import Sparse, transposed
from coded_als.solvers.objective import Objective, ValueMap

_Value = TypeVar("_Value")
# Outside this range of the largest value, float32 would lose the squares and their products.
_FLOAT32_RANGE = 1e-4, 1e6
_FLOAT64_MOST = 1e20


@dataclass(frozen=True)
class Selection:
    """A cache key for some of a dataset's entries: its id, and the steps that selected them."""

    dataset: str
    steps: tuple[Hashable, ...]

    def then(self, *steps: Hashable) -> "Selection":
        return Selection(self.dataset, (*self.steps, *steps))


@dataclass(frozen=True)
class ValueSummary:
    """The range and the mean of the training values, after any transform but before `binary`."""

    lowest: float
    highest: float
    mean: float


@dataclass(frozen=True)
class Rows:
    """A dense or CSR matrix with a row for each user, or for each item.

    `matrix` builds it on demand, so that a backend that holds it from an earlier job pays nothing.
    """

    name: str
    counts: Array  # of entries, in each row
    width: int
    matrix: Callable[[], Any]  # with the values as given, before `value_map`
    pick: Callable[[Array], Any]  # returns the rows at these indices, without building `matrix`
    is_dense: bool
    dtype: str
    selection: Selection
    value_map: ValueMap
    scratch: Scratch = field(default_factory=Scratch)
    scales: tuple[Array, Array] | None = None  # for each row, and for each column

    @property
    def height(self) -> int:
        return len(self.counts)

    @property
    def entries(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def starts(self) -> Array:
        """Where each row's entries begin, followed by the number of all entries."""
        return np.concatenate([[0], self.counts.cumsum(dtype=np.int64)])

    def mapped(self, values: Array) -> Array:
        """Return some of the given values as the loss sees them, in the backend's precision."""
        wide = values.astype(np.promote_types(values.dtype, self.dtype), copy=False)
        return self.value_map(wide).astype(self.dtype, copy=False)

    def entries_of(self, rows: Array) -> list[tuple[Array, Array]]:
        """Return the columns and the mapped values of each of these rows."""
        picked = self.pick(rows)
        if isinstance(picked, np.ndarray):
            return [(np.arange(self.width), values) for values in self.mapped(picked)]
        picked = picked.tocsr()
        mapped, spans = self.mapped(picked.data), itertools.pairwise(picked.indptr.tolist())
        return [(picked.indices[start:stop], mapped[start:stop]) for start, stop in spans]


@dataclass(frozen=True)
class Prepared:
    """A dataset's entries, divided into those to train on and any to test on."""

    ratings: Ratings  # all entries, those held out too
    selection: Selection  # names the training entries
    training: "Array | Sparse"  # with the values as given
    value_map: ValueMap
    times: Array | None = None  # of the training entries, if the job goes by them
    test: "Sparse | None" = None
    kept: Events | None = None  # the training events, if some were held out
    # Caches the matrix with transitions, which is large. Unlike a `statistic`, it ends with the
    # job.
    derived: Recent = field(default_factory=lambda: recent(1))

    @property
    def events(self) -> Events:
        """The events that the training entries were merged from."""
        return self.ratings.events if self.kept is None else self.kept

    @property
    def side(self) -> int:
        """The number of users or of items, whichever is less."""
        return int(min(self.training.shape))

    @property
    def has_all_cells(self) -> bool:
        """Whether every cell had a value before any were held out."""
        return self.ratings.entries == len(self.ratings.user_ids) * len(self.ratings.item_ids)

    @property
    def counts(self) -> tuple[Array, Array]:
        """The number of training entries of each user, and of each item."""
        return self.statistic("counts", lambda: entry_counts(self.training))

    @property
    def values(self) -> Array:
        """The training values as given, in one flat array."""
        training = self.training
        return training.ravel("K") if isinstance(training, np.ndarray) else training.data

    @property
    def summary(self) -> ValueSummary:
        value_map = replace(self.value_map, binary=False)

        def summarise() -> ValueSummary:
            parts = map(value_map, in_parts(self.values))
            least, most, sums = np.transpose(
                [(p.min(), p.max(), p.sum(dtype=float)) for p in parts]
            )
            return ValueSummary(
                float(least.min()), float(most.max()), float(sums.sum()) / len(self.values)
            )

        return self.statistic(("summary", value_map), summarise)

    def statistic(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return `make()`, cached with the dataset for any job on the same training entries."""
        value: _Value = self.ratings.statistics((self.selection, key), make)
        return value

    def mapped_by(self, value_map: ValueMap) -> Self:
        return replace(self, value_map=value_map)

    @property
    def sparse(self) -> Sparse:
        """The training entries in CSR form, even if they are stored densely."""
        return replace(self.ratings, matrix=self.training).sparse()

    @property
    def timed(self) -> tuple[Sparse, Array]:
        """The training entries and their times, for a job that has checked that there are some."""
        assert self.times is not None
        return self.sparse, self.times

    def scales(self, dampings: tuple[float, float]) -> tuple[Array, Array]:
        """Return what the cells of each row and of each column are multiplied by."""
        rows, columns = (
            np.maximum(n, 1.0) ** -a for n, a in zip(self.counts, dampings, strict=True)
        )
        return rows, columns

    @property
    def weighting(self) -> float:
        """The weight of any transitions in `scales`, or 0. Cache keys of scaled data include it."""
        return 0

    def needs_float64(self, precision: str) -> bool:
        """Return whether the values need float64, and refuse values that would overflow.

        An overflow must be found here, because later it would look like a worker's fault.
        """
        least, most = _FLOAT32_RANGE
        largest = 1 if self.value_map.binary else max(-self.summary.lowest, self.summary.highest)
        if largest > (most if precision == "float32" else _FLOAT64_MOST):
            way_out = ", or use float64" if precision == "float32" else ""
            raise Problem(
                f"a rating of {largest:g} would overflow; scale the ratings down{way_out}"
            )
        return not least <= largest <= most

    def rows(self, side: int, dtype: str, *, as_sparse: bool = False) -> Rows:
        """Return the training entries with a row for each user (side 0) or item (side 1)."""
        is_dense = isinstance(self.training, np.ndarray) and not as_sparse

        def matrix() -> Any:
            if is_dense:
                return self.training.T if side else self.training
            by_user = self.sparse
            return transposed(by_user, self.ratings.scratch) if side else by_user

        def pick(rows: Array) -> Any:
            return (whole() if whole.is_made else self.training.T if side else self.training)[rows]

        whole = Lazy(matrix)
        return Rows(
            name=("users", "items")[side],
            counts=self.counts[side],
            width=len(self.counts[1 - side]),
            matrix=whole,
            pick=pick,
            is_dense=is_dense,
            dtype=dtype,
            selection=self.selection,
            value_map=self.value_map,
            scratch=self.ratings.scratch,
        )


def prepare(
    ratings: Ratings, objective: Objective, *, with_times: bool = True
) -> tuple[Prepared, list[str]]:
    """Return all entries as this objective takes them, and notes for the user."""
    notes, matrix = [], ratings.matrix
    if isinstance(matrix, np.ndarray):
        # Zeros stand for absent cells if most cells are zeros. Under `binary` they always do.
        most = matrix.size if objective.binary else matrix.size / 2
        if not objective.predicts_ratings and 0 < np.count_nonzero(matrix) < most:
            ratings = replace(ratings, matrix=csr_array(matrix))
            notes.append("the cells that are 0 count as not seen")
        else:
            notes.append("every cell has a value, so recommendations leave out nothing as seen")
    selection = Selection(ratings.dataset, (ratings.entries,))
    times = ratings.times if with_times else None
    data = Prepared(ratings, selection, ratings.matrix, objective.value_map, times)
    return data, notes + objective.notes()
