"""What the first cells of a column suggest that it is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from coded_als.internal.reading.tables.grid import is_number

# They do not make a column text, though they are refused unless `missing` names them.
_PLACEHOLDERS = {"na", "n/a", "#n/a", "null", "none", "nan", "?", "-", "true", "false"}
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")


def is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in _PLACEHOLDERS


@dataclass(frozen=True)
class Column:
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
        """Mostly, so that one bad value gets an error of its own."""
        return 2 * sum(map(is_value, self.filled)) >= len(self.filled)

    @property
    def is_text(self) -> bool:
        """All the way down, so that it is no column of values with a mistake in it."""
        return len(self.filled) > len(self.cells) / 2 and not any(map(is_value, self.filled))

    @property
    def could_be_ids(self) -> bool:
        """Ids are not fractions, and are not left out."""
        usable = len(self.whole_numbers) + sum(not is_value(cell) for cell in self.filled)
        return usable >= 0.9 * len(self.cells)

    @property
    def is_unique(self) -> bool:
        return len(set(self.filled)) == len(self.cells)

    @property
    def is_counter(self) -> bool:
        numbers = self.whole_numbers
        return any(numbers == list(range(first, first + len(self.cells))) for first in (0, 1))

    @property
    def is_time(self) -> bool:
        """Dates, or seconds since 1970 and their fractions."""
        return bool(self.filled) and all(
            _DATE.fullmatch(cell) or re.fullmatch(r"[1-9]\d{8,18}(\.\d+)?", cell)
            for cell in self.filled
        )

    @property
    def largest(self) -> int:
        return max(map(abs, self.whole_numbers), default=0)
