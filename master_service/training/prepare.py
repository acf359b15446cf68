"""The first step of a job: from stored ratings and options to the entries that it trains on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from coded_als.api import JobOptions
from coded_als.internal.arrays import Array
from coded_als.internal.errors import Problem
from coded_als.internal.lazy import Lazy
from coded_als.internal.objectives.base import Objective
from coded_als.internal.objectives.values import ValueMap
from coded_als.internal.planning.inputs import Workload
from coded_als.internal.ratings import Ratings, Sparse, entry_counts
from coded_als.internal.recent import Recent
from master_service.cluster.schemes.rows import Rows
from master_service.cluster.seats import Content
from master_service.training import splits

# Outside this range of the largest value, float32 would lose the squares and their products.
_FLOAT32_RANGE = 1e-4, 1e6
_FLOAT64_MOST = 1e20


@dataclass(frozen=True)
class ValueSummary:
    """The range and the mean of the training values, after any transform but before `binary`."""

    lowest: float
    highest: float
    mean: float


# By content. A later job on the same entries need not go through them again.
_counts, _summaries = Recent[tuple[Array, Array]](4), Recent[ValueSummary](16)


@dataclass(frozen=True)
class Prepared:
    """A job's data, ready for planning and training."""

    content: Content  # names the training entries, for the shares that workers keep
    ratings: Ratings  # all entries, those held out too
    training: "Array | Sparse"  # the entries to train on, with their values as given
    test: "Sparse | None"
    workload: Workload
    notes: tuple[str, ...]
    times: Array | None = None  # of the training entries, for a split by time

    @property
    def counts(self) -> tuple[Array, Array]:
        """Of training entries, for each user and for each item."""
        return _counts.get(self.content, lambda: entry_counts(self.training))

    @property
    def value_map(self) -> ValueMap:
        return self.workload.objective.value_map

    @property
    def values(self) -> Array:
        """The training values as given, in one run."""
        training = self.training
        return training.ravel("K") if isinstance(training, np.ndarray) else training.data

    @property
    def summary(self) -> ValueSummary:
        value_map = replace(self.value_map, binary=False)

        def summarise() -> ValueSummary:
            values = value_map(self.values)
            return ValueSummary(
                float(values.min()), float(values.max()), float(values.mean(dtype=float))
            )

        return _summaries.get((self.content, value_map), summarise)

    def under(self, options: JobOptions) -> "Prepared":
        """Return the same entries, split alike, for a job with these options."""
        workload = replace(self.workload, options=options)
        data = replace(self, workload=workload)
        largest = 1 if options.binary else max(-data.summary.lowest, data.summary.highest)
        return replace(
            data,
            workload=replace(workload, needs_float64=_needs_float64(largest, options.precision)),
        )

    def split(self, share: float, seed: splits.Seed) -> "Prepared":
        """Return the training entries alone, with a share of them held out to test on."""
        ratings = replace(self.ratings, matrix=self.training, times=self.times)
        matrix, rule = ratings.sparse(), self.workload.options.split
        if rule == "latest" and self.times is not None:
            held = splits.latest(matrix, self.times, share, seed)
            times = self.times[~held]
        else:
            held, times = splits.at_random(matrix, share, seed), None
        return replace(
            self,
            content=self.content.narrowed(share, seed, rule),
            ratings=ratings,
            training=splits.part(matrix, ~held),
            test=splits.part(matrix, held),
            times=times,
        )

    def rows(self, side: int, dtype: str, *, as_sparse: bool = False) -> Rows:
        """Return the entries for workers to hold, with a row for each user (0) or item (1)."""
        is_dense = isinstance(self.training, np.ndarray) and not as_sparse

        def matrix() -> Any:
            if is_dense:
                return self.training.T if side else self.training
            by_user = replace(self.ratings, matrix=self.training).sparse()
            return by_user.T.tocsr() if side else by_user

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
            content=self.content,
            value_map=self.value_map,
        )


def prepare(ratings: Ratings, requested: Workload) -> Prepared:
    """Return the data of a job. Its workload is the requested one, with what the values showed."""
    options, objective = requested.options, requested.objective
    ratings, notes = _without_padding_zeros(ratings, objective)
    content = Content(str(requested.dataset), "whole", (ratings.entries,))
    requested = replace(requested, entries=ratings.entries)
    data = Prepared(
        content,
        ratings,
        ratings.matrix,
        None,
        requested,
        (*notes, *objective.notes()),
        ratings.times,
    )
    return (data.split(options.holdout, options.seed) if options.holdout else data).under(options)


def _needs_float64(largest: float, precision: str) -> bool:
    """Return whether values up to `largest` need float64, and refuse those that would overflow.

    An overflow must be found here, because later it would look like a worker's fault.
    """
    least, most = _FLOAT32_RANGE
    if largest > (most if precision == "float32" else _FLOAT64_MOST):
        way_out = ", or use float64" if precision == "float32" else ""
        raise Problem(f"a rating of {largest:g} would overflow; scale the ratings down{way_out}")
    return not least <= largest <= most


def _without_padding_zeros(ratings: Ratings, objective: Objective) -> tuple[Ratings, list[str]]:
    """Return a dense matrix as a sparse one if its zeros only stand for absent cells; and notes."""
    matrix = ratings.matrix
    if not isinstance(matrix, np.ndarray):
        return ratings, []
    # Zeros are padding if most cells are zeros. Under `binary` they always are, or all would be 1.
    most = matrix.size if objective.binary else matrix.size / 2
    if not objective.predicts_ratings and 0 < np.count_nonzero(matrix) < most:
        return replace(ratings, matrix=csr_array(matrix)), [
            "the cells that are 0 count as not seen"
        ]
    return ratings, ["every cell has a value, so recommendations leave out nothing as seen"]
