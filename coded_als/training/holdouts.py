"""The ways to hold entries out of training. `validation` chooses among them by a job's options.

Each returns a `Prepared` whose `test` has the held-out entries, and whose `selection` has new
steps, so that caches and checkpoints can tell its training entries from any others.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.scratch import Scratch, in_parts
from coded_als.data.events import Events, Seed
from coded_als.data.sparse import Sparse, row_panels
from coded_als.solvers.prepared import Prepared


def without_share(data: Prepared, share: float, seed: Seed, rule: str) -> Prepared:
    """Hold out this fraction of the entries: at random, or each user's latest, as `rule` says."""
    matrix = data.sparse
    held = data.ratings.scratch.empty(matrix.nnz, bool)
    if rule == "latest" and data.times is not None:
        _mark_latest(held, matrix, data.times, _latest_share(matrix, share), seed)
    else:
        _mark_at_random(held, share, seed)
    return without(data, held, share, seed, rule)


def without_last(data: Prepared, counts: Array | int, seed: Seed, name: Hashable) -> Prepared:
    """Hold out each user's latest `counts` entries, but never all. `name` stands for `counts`."""
    matrix, times = data.timed
    held = data.ratings.scratch.empty(matrix.nnz, bool)
    _mark_latest(held, matrix, times, np.asarray(counts), seed)
    return without(data, held, "last", name, seed)


def without_later(data: Prepared, time: float, count: int | None, seed: Seed) -> Prepared:
    """Hold out all entries after a time. With `count`, test only on each user's first `count`."""
    (matrix, times), scratch = data.timed, data.ratings.scratch
    held = scratch.mapped(times, lambda part: part > time, bool)
    if held.all() or not held.any():
        raise Problem(
            f"the cutoff {_written(time)} leaves nothing to {'train' if held[0] else 'test'} "
            "on: the times run "
            f"from {_written(np.fmin.reduce(times))} to {_written(np.fmax.reduce(times))}"
        )
    earlier = without(data, held, "until", time)
    if not count:
        return earlier
    later, when = _part(matrix, times, held, True, scratch)
    is_far = scratch.empty(later.nnz, bool)
    for users, order in Events(later, when).in_time_order(seed):
        is_far[order] = np.arange(len(order)) - np.searchsorted(users, users) >= count
    return replace(earlier, test=_part(later, None, is_far, False, scratch)[0])


def without(data: Prepared, held: Array, *steps: Hashable) -> Prepared:
    """Hold out the entries that the mask `held` marks. `steps` must identify that mask."""
    matrix, scratch = data.sparse, data.ratings.scratch
    training, times = _part(matrix, data.times, held, False, scratch)
    return replace(
        data,
        selection=data.selection.then(*steps),
        training=training,
        test=_part(matrix, None, held, True, scratch)[0],
        times=times,
    )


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
    """Return how many entries of each user make this fraction. Remainders go to the next user."""
    return np.diff(np.floor(share * matrix.indptr + 0.5))


def _mark_latest(held: Array, matrix: Sparse, times: Array, wanted: Array, seed: Seed) -> None:
    """Mark each user's `wanted` most recent entries in `held`, but never all of a user's."""
    wanted = np.minimum(wanted, np.maximum(np.diff(matrix.indptr) - 1, 0))
    if not wanted.any():
        raise Problem(
            "keeping back each user's latest entries leaves none to test on, since each user "
            "keeps one; use split=random and no next, or with split=latest raise holdout"
        )
    for users, order in Events(matrix, times).in_time_order(seed):
        first = matrix.indptr[users[0]]
        held[order] = matrix.indptr[users + 1] - (first + np.arange(len(order))) <= wanted[users]


def _part(
    matrix: Sparse, times: Array | None, held: Array, wanted: bool, scratch: Scratch
) -> tuple[Sparse, Array | None]:
    """Return the entries where `held` equals `wanted`, in the matrix's shape; and their times."""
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
