"""Checks the answers of a half-step, which are not linear in the data, and so have no cheap proof.

Each answer must arrive with the checksum that its worker took, its AᵀA must pass Freivalds' test,
and a few of its rows, which no worker can foresee, must pass `RowCheck`.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from coded_als.internal.arrays import Array, ceil_div
from common.messages import Solve
from master_service.cluster.schemes.checks import gram_discrepancy
from master_service.cluster.schemes.factor import Factor
from master_service.cluster.schemes.replicated import Answer
from master_service.cluster.schemes.row_check import RowCheck
from master_service.cluster.schemes.rows import Rows

_ROWS_A_ROUND, _LEAST_ROWS_AN_ANSWER = 8, 2
_ROUNDS_A_DRAW = 32  # finding an item's entries takes a pass over all, so rows are drawn ahead
_MOST_NUMBERS = 1 << 22  # a row whose entries times the rank are more would strain the master

_Row = tuple[int, Array, Array]  # its number, columns and values
_Samples = list[list[_Row]]  # of one stretch, for each round to come


class SpotChecks:
    """Judges the answers of one job's half-steps."""

    def __init__(self) -> None:
        self._random = np.random.default_rng()
        self._drawn: dict[str, dict[tuple[int, int], _Samples]] = {}  # by side and stretch

    def judge(
        self,
        answers: Sequence[Answer],
        solved: Factor,
        matrix: Rows,
        kernel: Solve,
        arrays: Mapping[str, Array],
        fixed: Factor,
        guess: Factor | None,
    ) -> None:
        """Reject each wrong answer. `solved` has a piece for each."""
        check = RowCheck(kernel, arrays)
        samples = self._sample(matrix, [answer.stretch.rows for answer in answers], fixed.width)
        for answer, piece, rows in zip(answers, solved.pieces, samples, strict=True):
            gram, effort = answer.result[len(piece.values) :], answer.attempt.effort
            discrepancies = [gram_discrepancy(piece.values, gram)] if len(gram) else []
            for number, columns, values in rows:
                start = guess.row(number) if guess else np.zeros(fixed.width)
                given = piece.values[number - piece.first_row]
                discrepancies.append(check.discrepancy(fixed.take(columns), values, start, given))
            is_damaged = effort and effort.digest not in (None, piece.digest)
            if is_damaged or not all(each <= 1 for each in discrepancies):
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
        count = max(_LEAST_ROWS_AN_ANSWER, ceil_div(_ROWS_A_ROUND, len(stretches)))
        may_check = (matrix.counts > 0) & (matrix.counts <= _MOST_NUMBERS // width)
        choices = [rows.start + np.flatnonzero(may_check[rows]) for rows in stretches]
        draws = [self._random.choice(c, (_ROUNDS_A_DRAW, count if len(c) else 0)) for c in choices]
        numbers = np.unique(np.concatenate(draws, axis=None))
        entries = dict(zip(numbers.tolist(), matrix.entries_of(numbers), strict=False))
        return [[[(n, *entries[n]) for n in row] for row in draw.tolist()] for draw in draws]
