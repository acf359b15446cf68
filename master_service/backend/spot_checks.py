"""Checks the answers of a half-step, which are not linear in the data, and so have no cheap proof.

- Each answer must arrive with the checksums that its worker took.
- Its Gram matrix must pass Freivalds' test.
- A few random rows must pass `RowCheck`. If the master lacks those rows, or the vectors that they
  were solved from, the task names the rows and the answer includes all of that.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coded_als.base.arrays import Array, ceil_div
from coded_als.solvers.prepared import Rows
from coded_als.solvers.row_check import RowCheck
from common.solve_answer import SolveAnswer
from common.wire import digest
from master_service.backend.vectors import ShardedVectors
from master_service.cluster.schemes.checks import gram_discrepancy
from master_service.cluster.values import Attempt, Shard

_ROWS_A_ROUND, _LEAST_ROWS_AN_ANSWER = 8, 2
_ROUNDS_A_DRAW = 16  # rows are drawn ahead, as finding their entries scans the whole matrix
_MOST_NUMBERS = 1 << 22  # entries times rank; checking a larger row would strain the master
_BATCH_NUMBERS = 1 << 17  # rows are checked together while their vectors stay in the cache


class Row(NamedTuple):
    """A sampled row of the ratings."""

    number: int
    columns: Array
    values: Array


_Samples = list[list[Row]]  # of one row range, for each round to come


class Sampler:
    """Draws the rows to check in one job's half-steps."""

    def __init__(self) -> None:
        self._random = np.random.default_rng()
        self._drawn: dict[str, dict[tuple[int, int], _Samples]] = {}  # by side and row range

    def sample(self, matrix: Rows, row_ranges: Sequence[slice], width: int) -> list[list[Row]]:
        """Return a few random rows of each row range, from those that can be checked."""
        spans = [(rows.start, rows.stop) for rows in row_ranges]
        ahead = self._drawn.setdefault(matrix.name, {})
        if not all(ahead.get(span) for span in spans):
            ahead.clear()
            ahead.update(zip(spans, self._draw(matrix, row_ranges, width), strict=True))
        return [ahead[span].pop() for span in spans]

    def _draw(self, matrix: Rows, row_ranges: Sequence[slice], width: int) -> list[_Samples]:
        usual = max(_LEAST_ROWS_AN_ANSWER, ceil_div(_ROWS_A_ROUND, len(row_ranges)))
        may_check = (matrix.counts > 0) & (matrix.counts <= _MOST_NUMBERS // width)
        choices = [rows.start + np.flatnonzero(may_check[rows]) for rows in row_ranges]
        draws = []
        for rows in choices:
            # Checking long rows is much of the master's work, so a range of them gets only one
            # check.
            are_long = matrix.counts[rows].sum() * width > len(rows) * _BATCH_NUMBERS
            count = 0 if not len(rows) else 1 if are_long else usual
            draws.append(self._random.choice(rows, (_ROUNDS_A_DRAW, count)))
        numbers = np.unique(np.concatenate(draws, axis=None))
        entries = dict(zip(numbers.tolist(), matrix.entries_of(numbers), strict=False))
        return [[[Row(n, *entries[n]) for n in row] for row in draw.tolist()] for draw in draws]


class Case(NamedTuple):
    """A sampled row, the vector and loss that a worker gave for it, and that worker's attempt."""

    attempt: Attempt
    row: Row
    solved: Array
    # The row's guess and its entries' fixed vectors, if the answer had to include them.
    solved_from: tuple[Array, Array] | None = None


def is_intact(answer: SolveAnswer, shard: Shard, attempt: Attempt, probe: Array) -> bool:
    """Return whether an answer matches its checksums, and its Gram matrix matches its rows."""
    stats, rest = attempt.stats, np.asarray(attempt.result)[len(answer.rows) :]
    if not stats or (stats.digest, stats.checksum) != (shard.digest, digest(rest)):
        return False
    if not len(answer.gram):
        return True
    with np.errstate(over="ignore", invalid="ignore"):  # a wrong answer may be huge
        vectors = answer.rows[:, :-1]
        image = answer.summary[2, :-1] if len(answer.summary) else (vectors @ probe) @ vectors
    return gram_discrepancy(answer.gram[:, :-1], probe, image, len(shard.rows)) <= 1


def judge(
    cases: Sequence[Case], check: RowCheck, fixed: ShardedVectors, guess: ShardedVectors | None
) -> None:
    """Reject each answer that has a wrong row."""
    for batch in _batches([len(case.row.columns) * fixed.width for case in cases]):
        attempts, rows, solved, solved_from = zip(*cases[batch], strict=True)
        numbers, columns, values = zip(*rows, strict=True)
        if all(solved_from):
            guesses, parts = zip(*solved_from, strict=True)
            starts, vectors = np.array(guesses), np.concatenate(parts)
        else:  # for a whole batch at once, since a call for each row would slow down small jobs
            vectors = fixed.take(np.concatenate(columns))
            starts = guess.take(np.array(numbers)) if guess else np.zeros((len(rows), fixed.width))
        discrepancies = check.discrepancies(
            np.array(list(map(len, values))),
            vectors,
            np.concatenate(values),
            starts,
            np.array(solved),
        )
        for attempt in itertools.compress(attempts, ~(discrepancies <= 1)):
            attempt.reject()


def _batches(sizes: Sequence[int]) -> Iterator[slice]:
    start = total = 0
    for end, size in enumerate(sizes, 1):
        total += size
        if total >= _BATCH_NUMBERS or end == len(sizes):
            yield slice(start, end)
            start, total = end, 0
