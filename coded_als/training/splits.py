"""Chooses the entries to keep back from training."""

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array, balanced_slices
from coded_als.base.errors import Problem
from coded_als.data.ratings import Sparse

Seed = int | tuple[int, ...]
_PANEL_ENTRIES = 1 << 17  # bounds the memory of sorting by time


def at_random(matrix: Sparse, share: float, seed: Seed) -> Array:
    """Return a mask of this share of the entries."""
    count = round(share * matrix.nnz)
    if not 0 < count < matrix.nnz:
        raise Problem(
            f"holdout={share:g} of {matrix.nnz} entries leaves none to train or to test on"
        )
    held = np.arange(matrix.nnz) < count
    np.random.default_rng(seed).shuffle(held)
    return held


def latest(matrix: Sparse, times: Array, share: float, seed: Seed) -> Array:
    """Return a mask of this share of each user's entries: the most recent, but never all.

    Fractions of an entry carry over from user to user. Chance decides among equal times, and an
    entry without a time counts as the oldest.
    """
    counts = np.diff(matrix.indptr)
    wanted = np.minimum(np.diff(np.floor(share * matrix.indptr + 0.5)), np.maximum(counts - 1, 0))
    if not wanted.any():
        raise Problem(
            f"a share of {share:g} of each user's latest entries leaves none to test on; raise "
            "holdout, or use split=random"
        )
    held, random = np.zeros(matrix.nnz, bool), np.random.default_rng(seed)
    for rows in balanced_slices(matrix.indptr, 1 + matrix.nnz // _PANEL_ENTRIES):
        first, end = matrix.indptr[rows.start], matrix.indptr[rows.stop]
        users = np.repeat(np.arange(rows.start, rows.stop), counts[rows])
        mixed = random.permutation(end - first)
        when = np.nan_to_num(times[first:end], nan=-np.inf)
        order = mixed[np.lexsort((when[mixed], users[mixed]))]
        held[first + order] = matrix.indptr[users + 1] - np.arange(first, end) <= wanted[users]
    return held


def part(matrix: Sparse, chosen: Array) -> Sparse:
    """Return the entries of a mask, as a matrix of the same shape."""
    positions = np.flatnonzero(chosen)
    starts = np.searchsorted(positions, matrix.indptr).astype(matrix.indptr.dtype)
    return csr_array((matrix.data[positions], matrix.indices[positions], starts), matrix.shape)
