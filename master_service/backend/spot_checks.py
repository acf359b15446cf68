"""Checks the answers of a half-step, which are not linear in the data, and so have no cheap proof.

Each answer must arrive with the checksum that its worker took, its AᵀA must pass Freivalds' test,
and a few of its rows, which no worker can foresee, must pass `RowCheck`.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from coded_als.base.arrays import Array, ceil_div
from coded_als.training.prepared import Rows
from coded_als.training.row_check import RowCheck
from master_service.backend.vectors import PiecedVectors
from master_service.cluster.schemes.checks import gram_discrepancy
from master_service.cluster.schemes.replicated import StretchResult

_ROWS_A_ROUND, _LEAST_ROWS_AN_ANSWER = 8, 2
_ROUNDS_A_DRAW = 16  # finding an item's entries takes a pass over all, so rows are drawn ahead
_MOST_NUMBERS = 1 << 22  # a row whose entries times the rank are more would strain the master
_BATCH_NUMBERS = 1 << 17  # rows are checked together while their vectors stay in the cache

_Row = tuple[int, Array, Array]  # its number, columns and values
_Samples = list[list[_Row]]  # of one stretch, for each round to come


class SpotChecks:
    """Judges the answers of one job's half-steps."""

    def __init__(self) -> None:
        self._random = np.random.default_rng()
        self._drawn: dict[str, dict[tuple[int, int], _Samples]] = {}  # by side and stretch

    def judge(
        self,
        answers: Sequence[StretchResult],
        solved: PiecedVectors,
        matrix: Rows,
        check: RowCheck,
        fixed: PiecedVectors,
        guess: PiecedVectors | None,
    ) -> None:
        """Reject each wrong answer. `solved` has a piece for each."""
        for answer, piece in zip(answers, solved.pieces, strict=True):
            gram, effort = answer.result[len(piece.values) :], answer.attempt.effort
            is_damaged = effort and effort.digest not in (None, piece.digest)
            if is_damaged or (len(gram) and not gram_discrepancy(piece.values, gram) <= 1):
                answer.attempt.reject()

        samples = self._sample(matrix, [answer.stretch.rows for answer in answers], fixed.width)
        drawn = [
            (answer, *row) for answer, rows in zip(answers, samples, strict=True) for row in rows
        ]
        for batch in _batches([len(columns) * fixed.width for _, _, columns, _ in drawn]):
            owners, numbers, columns, values = zip(*drawn[batch], strict=True)
            rows = np.array(numbers)
            discrepancies = check.discrepancies(
                matrix.counts[rows],
                fixed.take(np.concatenate(columns)),
                np.concatenate(values),
                guess.take(rows) if guess else np.zeros((len(rows), fixed.width)),
                np.array(
                    [
                        a.result[n - a.stretch.rows.start]
                        for a, n in zip(owners, numbers, strict=True)
                    ]
                ),
            )
            for answer in itertools.compress(owners, ~(discrepancies <= 1)):
                answer.attempt.reject()

    def _sample(self, matrix: Rows, stretches: Sequence[slice], width: int) -> list[list[_Row]]:
        """Return a few random rows of each stretch, or none if it has none that can be checked."""
        spans = [(rows.start, rows.stop) for rows in stretches]
        ahead = self._drawn.setdefault(matrix.name, {})
        if not all(ahead.get(span) for span in spans):
            ahead.clear()
            ahead.update(zip(spans, self._draw(matrix, stretches, width), strict=True))
        return [ahead[span].pop() for span in spans]

    def _draw(self, matrix: Rows, stretches: Sequence[slice], width: int) -> list[_Samples]:
        usual = max(_LEAST_ROWS_AN_ANSWER, ceil_div(_ROWS_A_ROUND, len(stretches)))
        may_check = (matrix.counts > 0) & (matrix.counts <= _MOST_NUMBERS // width)
        choices = [rows.start + np.flatnonzero(may_check[rows]) for rows in stretches]
        draws = []
        for rows in choices:
            # Popular items often lie together, and checking them is much of the master's work.
            are_long = matrix.counts[rows].sum() * width > len(rows) * _BATCH_NUMBERS
            count = 0 if not len(rows) else 1 if are_long else usual
            draws.append(self._random.choice(rows, (_ROUNDS_A_DRAW, count)))
        numbers = np.unique(np.concatenate(draws, axis=None))
        entries = dict(zip(numbers.tolist(), matrix.entries_of(numbers), strict=False))
        return [[[(n, *entries[n]) for n in row] for row in draw.tolist()] for draw in draws]


def _batches(sizes: Sequence[int]) -> Iterator[slice]:
    start = total = 0
    for end, size in enumerate(sizes, 1):
        total += size
        if total >= _BATCH_NUMBERS or end == len(sizes):
            yield slice(start, end)
            start, total = end, 0
