"""Guesses what a column holds from its first cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from coded_als.internal.reading.tables.grid import is_number

# Words that stand where a number would, and so do not make a column text.
_PLACEHOLDERS = {"na", "n/a", "#n/a", "null", "none", "nan", "?", "-", "true", "false"}
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, or a placeholder for one such as NA."""
    return is_number(cell) or cell.lower() in _PLACEHOLDERS


@dataclass(frozen=True)
class Column:
    """The first cells of one column, and what they suggest about it."""

    cells: Sequence[str]

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @cached_property
    def whole_numbers(self) -> list[int]:
        matches = (re.fullmatch(r"(-?\d{1,40})([.,]0+)?", cell) for cell in self.filled)
        return [int(match[1]) for match in matches if match]

    @property
    def is_numeric(self) -> bool:
        """Whether at least half the cells are values, so that a bad one gets its own error."""
        return 2 * sum(map(is_value, self.filled)) >= len(self.filled)

    @property
    def is_text(self) -> bool:
        """Whether most cells are filled and none is a value."""
        return len(self.filled) > len(self.cells) / 2 and not any(map(is_value, self.filled))

    @property
    def could_be_ids(self) -> bool:
        """Whether nearly all cells are whole numbers or text, and not fractions or gaps."""
        usable = len(self.whole_numbers) + sum(not is_value(cell) for cell in self.filled)
        return usable >= 0.9 * len(self.cells)

    @property
    def is_unique(self) -> bool:
        return len(set(self.filled)) == len(self.cells)

    @property
    def is_counter(self) -> bool:
        """Whether the cells count up from 0 or 1, as row numbers do."""
        numbers = self.whole_numbers
        return any(numbers == list(range(first, first + len(self.cells))) for first in (0, 1))

    @property
    def is_time(self) -> bool:
        """Whether all filled cells are dates or Unix timestamps."""
        return bool(self.filled) and all(
            _DATE.fullmatch(cell) or re.fullmatch(r"[1-9]\d{8,18}(\.\d+)?", cell)
            for cell in self.filled
        )

    @property
    def largest(self) -> int:
        """The largest magnitude among the whole numbers, or 0."""
        return max(map(abs, self.whole_numbers), default=0)
