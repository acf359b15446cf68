"""The entries that a job trains on, and the views of them that backends take."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, balanced_slices
from coded_als.base.caches import Lazy, Recent
from coded_als.base.errors import Problem
from coded_als.base.scratch import Scratch, in_parts
from coded_als.data.ratings import Ratings, Sparse, entry_counts, row_panels, transposed
from coded_als.training.objective import Objective, ValueMap

_Value = TypeVar("_Value")
# Outside this range of the largest value, float32 would lose the squares and their products.
_FLOAT32_RANGE = 1e-4, 1e6
_FLOAT64_MOST = 1e20
Seed = int | tuple[int, ...]
_PANEL_ENTRIES = 1 << 17  # bounds the memory of sorting by time


@dataclass(frozen=True)
class Selection:
    """Names some of a dataset's entries, by the steps that led to them."""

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
    matrix: Callable[[], Any]  # with the values as given
    pick: Callable[[Array], Any]  # gives the rows of these numbers, without building `matrix`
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
    # The last large thing made from the entries. Unlike a statistic, it ends with the job.
    derived: Recent[Any] = field(default_factory=lambda: Recent(1))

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
        """Return something that `make` works out from the training entries, and keep it."""
        value: _Value = self.ratings.statistics.get((self.selection, key), make)
        return value

    def mapped_by(self, value_map: ValueMap) -> Self:
        return replace(self, value_map=value_map)

    def split(self, share: float, seed: Seed, rule: str) -> Self:
        """Return this data with a share of its training entries held out to test on."""
        matrix, scratch = replace(self.ratings, matrix=self.training).sparse(), self.ratings.scratch
        held = scratch.empty(matrix.nnz, bool)
        if rule == "latest" and self.times is not None:
            _mark_latest(held, matrix, self.times, _latest_share(matrix, share), seed)
        else:
            _mark_at_random(held, share, seed)
        return self.without(held, share, seed, rule)

    def without_last(self, counts: Array | int, seed: Seed, name: Hashable) -> Self:
        """Return this data with so many of each user's latest entries held out, but never all."""
        matrix, times = self.timed
        held = self.ratings.scratch.empty(matrix.nnz, bool)
        _mark_latest(held, matrix, times, np.asarray(counts), seed)
        return self.without(held, "last", name, seed)

    def until(self, time: float, count: int | None, seed: Seed) -> Self:
        """Return this data with all after a time held out. Only each user's first `count` test."""
        (matrix, times), scratch = self.timed, self.ratings.scratch
        held = scratch.mapped(times, lambda part: part > time, bool)
        if held.all() or not held.any():
            raise Problem(
                f"the cutoff {_written(time)} leaves nothing to {'train' if held[0] else 'test'} "
                "on: the times run "
                f"from {_written(np.fmin.reduce(times))} to {_written(np.fmax.reduce(times))}"
            )
        data = self.without(held, "until", time)
        if not count:
            return data
        later, when = _part(matrix, times, held, True, scratch)
        is_far = scratch.empty(later.nnz, bool)
        for users, order in in_time_order(later, np.asarray(when), seed):
            is_far[order] = np.arange(len(order)) - np.searchsorted(users, users) >= count
        return replace(data, test=_part(later, None, is_far, False, scratch)[0])

    @property
    def timed(self) -> tuple[Sparse, Array]:
        """The training entries and their times, for a job that has checked that there are some."""
        assert self.times is not None
        return replace(self.ratings, matrix=self.training).sparse(), self.times

    def scales(self, dampings: tuple[float, float]) -> tuple[Array, Array]:
        """Return what the cells of each row and of each column are multiplied by."""
        rows, columns = (
            np.maximum(n, 1.0) ** -a for n, a in zip(self.counts, dampings, strict=True)
        )
        return rows, columns

    @property
    def weighting(self) -> float:
        """A number that names whatever `scales` depends on beside the dampings, or 0."""
        return 0

    def without(self, held: Array, *name: Hashable) -> Self:
        """Return this data with the marked entries held out. `name` says which they are."""
        matrix, scratch = replace(self.ratings, matrix=self.training).sparse(), self.ratings.scratch
        training, times = _part(matrix, self.times, held, False, scratch)
        return replace(
            self,
            selection=self.selection.then(*name),
            training=training,
            test=_part(matrix, None, held, True, scratch)[0],
            times=times,
        )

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
            by_user = replace(self.ratings, matrix=self.training).sparse()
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


def _written(time: float) -> str:
    is_date = 1e8 < time < 1e11
    return str(np.datetime64(int(time), "s")) if is_date else f"{time:g}"


def _mark_at_random(held: Array, share: float, seed: Seed) -> None:
    count = round(share * len(held))
    if not 0 < count < len(held):
        raise Problem(
            f"holdout={share:g} of {len(held)} entries leaves none to train or to test on"
        )
    held[:count], held[count:] = True, False
    np.random.default_rng(seed).shuffle(held)


def _latest_share(matrix: Sparse, share: float) -> Array:
    """Return how many of each user's entries make this share. Fractions carry over to the next."""
    return np.diff(np.floor(share * matrix.indptr + 0.5))


def _mark_latest(held: Array, matrix: Sparse, times: Array, wanted: Array, seed: Seed) -> None:
    """Mark so many of each user's entries: the most recent, but never all."""
    wanted = np.minimum(wanted, np.maximum(np.diff(matrix.indptr) - 1, 0))
    if not wanted.any():
        raise Problem(
            "keeping back each user's latest entries leaves none to test on, since each user "
            "keeps one; use split=random and no next, or with split=latest raise holdout"
        )
    for users, order in in_time_order(matrix, times, seed):
        first = matrix.indptr[users[0]]
        held[order] = matrix.indptr[users + 1] - (first + np.arange(len(order))) <= wanted[users]


def in_time_order(matrix: Sparse, times: Array, seed: Seed) -> Iterator[tuple[Array, Array]]:
    """Yield the entries of a few users at a time, each user's oldest first: users and places.

    Chance decides among equal times, and an entry without a time counts as the oldest.
    """
    counts, random = np.diff(matrix.indptr), np.random.default_rng(seed)
    for rows in balanced_slices(matrix.indptr, 1 + matrix.nnz // _PANEL_ENTRIES):
        first, end = matrix.indptr[rows.start], matrix.indptr[rows.stop]
        users = np.repeat(np.arange(rows.start, rows.stop), counts[rows])
        mixed = random.permutation(end - first)
        when = np.nan_to_num(times[first:end], nan=-np.inf)
        if end > first:
            yield users, first + mixed[np.lexsort((when[mixed], users[mixed]))]


def _part(
    matrix: Sparse, times: Array | None, held: Array, wanted: bool, scratch: Scratch
) -> tuple[Sparse, Array | None]:
    """Return the entries with the wanted mark as a matrix of the same shape, and their times."""
    counts = []
    for rows, panel in row_panels(matrix):
        first = matrix.indptr[rows.start]
        positions = np.flatnonzero(held[first : first + panel.nnz] == wanted)
        counts.append(np.diff(np.searchsorted(positions, panel.indptr)))
    starts = np.concatenate([[0], *counts]).cumsum().astype(matrix.indptr.dtype)

    def chosen(array: Array) -> Array:
        pairs = zip(in_parts(array), in_parts(held), strict=True)
        parts = (part.compress(marks == wanted) for part, marks in pairs)
        return scratch.joined(parts, int(starts[-1]), array.dtype)

    entries = csr_array((chosen(matrix.data), chosen(matrix.indices), starts), matrix.shape)
    return entries, None if times is None else chosen(times)
