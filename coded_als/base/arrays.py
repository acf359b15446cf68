"""The `Array` type, and helpers that cut rows into slices."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def ceil_div(total: int, parts: int) -> int:
    return -(-total // parts)


def panels(rows: int, row_cost: float, budget: float) -> Iterator[slice]:
    """Cut `rows` into consecutive slices that cost about `budget` each."""
    step = max(1, int(budget / max(row_cost, 1)))
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))


def balanced_slices(starts: Array, count: int) -> list[slice]:
    """Cut a CSR matrix's rows into at most `count` slices of about equal work."""
    work = starts + 4 * np.arange(len(starts))  # a row costs about as much as four entries
    cuts = np.searchsorted(work, np.linspace(0, work[-1], count + 1)).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(cuts) if start < stop]


def copy_by_panels(source: Array, target: Array) -> None:
    """Copy a tall matrix. If only one of the two is stored by column, NumPy's own copy is slow."""
    for rows in panels(len(source), source.shape[1], 1 << 15):
        target[rows] = source[rows]


def is_finite(array: Array) -> bool:
    """Return whether every number is finite. A finite sum of squares shows that fastest."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(np.vdot(array, array)) or np.isfinite(array).all())


def inner_products(columns: Array) -> Array:
    """Return AᵀA in float64, without a float64 copy of A."""
    total = np.zeros((columns.shape[1], columns.shape[1]))
    for rows in panels(len(columns), 1, 8192):  # float32 adds up this many with little loss
        total += columns[rows].T @ columns[rows]
    return total


def squares_of(vectors: Array, counts: Array) -> Array:
    """Return shape (2, rank): each column's sum of squares, plain and weighted by `counts`."""
    weights = np.stack([np.ones(len(counts)), counts], dtype=vectors.dtype)
    total = np.zeros((2, vectors.shape[1]))
    for rows in panels(len(vectors), 1, 512):  # float32 adds up this many with little loss
        total += weights[:, rows] @ np.square(vectors[rows])
    return total


def take_rows(shards: Sequence[Array], rows: Array) -> Array:
    """Return these rows of a matrix that is given as consecutive shards, without joining those.

    It is fastest if the rows come in long rising runs, as the columns of sparse rows do.
    """
    firsts = np.cumsum([0, *map(len, shards[:-1])])
    taken = np.empty((len(rows), shards[0].shape[1]), shards[0].dtype)
    owners = np.searchsorted(firsts, rows, "right") - 1
    places, changes = rows - firsts[owners], np.flatnonzero(owners[1:] != owners[:-1]) + 1
    for start, stop in itertools.pairwise([0, *changes.tolist(), len(rows)] if len(rows) else []):
        # With any other mode, NumPy would fill a buffer first.
        shards[owners[start]].take(places[start:stop], axis=0, out=taken[start:stop], mode="clip")
    return taken
