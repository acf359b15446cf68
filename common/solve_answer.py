"""The answer to a `Solve`: the solved rows or a summary of them, and what the master checks by.

The answer is one array. Its parts lie one below the other, each as wide as a row with its loss.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coded_als.base.arrays import Array, squares_of, take_rows

_SUMMARY_ROWS = 3


class SolveAnswer(NamedTuple):
    """The parts of an answer, for the solved rows A. Any part may have no rows.

    A task with the array `probe` is answered with a summary in place of A. If it has the arrays
    `sample` and `sample_columns`, the answer also has those rows and what they were solved from.
    """

    rows: Array  # A
    gram: Array  # AᵀA
    summary: Array  # two rows of `Vectors.squares`; then Aᵀ(A·probe), with the mean loss last
    sample: Array  # the sampled rows of A
    guesses: Array  # what each of those started from
    fixed: Array  # the fixed vector of each of their entries

    @staticmethod
    def heights(rows: int, gram_rows: int, operands: Mapping[str, Array]) -> list[int]:
        """Return the rows of each part, for a task with these arrays."""
        stays = "probe" in operands
        sampled, entries = (len(operands.get(name, ())) for name in ("sample", "sample_columns"))
        return [0 if stays else rows, gram_rows, stays * _SUMMARY_ROWS, sampled, sampled, entries]

    @classmethod
    def split(cls, answer: Array, heights: Sequence[int]) -> "SolveAnswer":
        ends = itertools.pairwise(itertools.accumulate(heights, initial=0))
        return cls(*(answer[start:stop] for start, stop in ends))


def summary_of(solved: Array, counts: Array, probe: Array) -> Array:
    """Return `SolveAnswer.summary` for these rows, which have these counts of entries."""
    summary, vectors = np.zeros((_SUMMARY_ROWS, solved.shape[1]), solved.dtype), solved[:, :-1]
    with np.errstate(over="ignore", invalid="ignore"):  # the master refuses what is not finite
        summary[:2, :-1] = squares_of(vectors, counts)
        summary[2] = *(vectors @ probe) @ vectors, solved[:, -1].sum(dtype=float) / len(solved)
    return summary


def padded_rows(shards: Sequence[Array], rows: Array, like: Array) -> Array:
    """Return these rows of a factor, padded to the width of `like`; zeros if it has no shards."""
    padded = np.zeros((len(rows), like.shape[1]), like.dtype)
    if shards:
        taken = take_rows(shards, rows)
        padded[:, : taken.shape[1]] = taken
    return padded
