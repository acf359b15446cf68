"""Guesses what a column holds from its first cells."""

import itertools
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from coded_als.base.times import CLOCK, COMPACT, PACKED, SERIAL_1970, SERIAL_2100, UNIX, WRITTEN
from coded_als.reading.tables.grid import is_number

# Words that stand where a number would, and so do not make a column text.
_ABSENT = {"na", "n/a", "#n/a", "null", "none", "nan", "?", "-"}
_PLACEHOLDERS = _ABSENT | {"true", "false"}
_MOST_STARS = 10
_SENTENCE_WORDS = 10  # on average; titles have about four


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

    @cached_property
    def is_numeric(self) -> bool:
        """Whether at least half the cells are values, so that a bad one gets its own error."""
        return 2 * sum(map(is_value, self.filled)) >= len(self.filled) and not self.is_date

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
        return self.distinct == len(self.cells)

    @property
    def is_counter(self) -> bool:
        """Whether the cells count up from 0 or 1, as row numbers do."""
        numbers = self.whole_numbers
        return any(numbers == list(range(first, first + len(self.cells))) for first in (0, 1))

    @cached_property
    def is_date(self) -> bool:
        """Whether the cells are written as dates or times, and so can be nothing else."""
        return self._nearly_all(WRITTEN)

    @property
    def is_clock(self) -> bool:
        """Whether the cells are times of day, without dates."""
        return self._nearly_all(CLOCK)

    @property
    def is_days(self) -> bool:
        """Whether the cells are times that name only a day."""
        if self.is_date:
            return not any(re.search(r"[1-9]\d?:\d|:0?[1-9]", cell) for cell in self.filled)
        is_whole = len(self.whole_numbers) == len(self.numbers)
        return is_whole and (self.is_serial_date or self.is_compact_date) and self.largest < 10**8

    @cached_property
    def is_timestamp(self) -> bool:
        """Whether the cells are numbers that could be times of recent decades, or else ids."""
        return self._nearly_all(UNIX) or self.is_compact_date

    @property
    def is_packed_date(self) -> bool:
        """Whether the cells could be dates without marks, in any order of year, month and day."""
        return self.is_compact_date or self._nearly_all(PACKED)

    @property
    def is_mostly_absent(self) -> bool:
        return 2 * sum(cell.lower() in _ABSENT for cell in self.cells) > len(self.cells)

    @property
    def is_compact_date(self) -> bool:
        return self._nearly_all(COMPACT)

    @property
    def is_serial_date(self) -> bool:
        """Whether the cells could be a spreadsheet's dates, which count days."""
        numbers = self.numbers
        return bool(numbers) and SERIAL_1970 <= min(numbers) <= max(numbers) < SERIAL_2100

    @property
    def is_time(self) -> bool:
        """Whether the cells are times, or numbers so long that they are times or ids."""
        return self.is_date or self.is_timestamp or self._nearly_all(r"[1-9]\d{8,18}(\.\d+)?")

    @cached_property
    def numbers(self) -> list[float]:
        plain = (cell for cell in self.filled if re.fullmatch(r"-?\d{1,40}([.,]\d+)?", cell))
        return [float(cell.replace(",", ".")) for cell in plain]

    @property
    def has_fractions(self) -> bool:
        return len(self.numbers) - len(self.whole_numbers) > 0.1 * len(self.filled)

    @property
    def is_stars(self) -> bool:
        """Whether the cells are small numbers, as ratings are."""
        return self.is_numeric and bool(self.numbers) and max(map(abs, self.numbers)) <= _MOST_STARS

    @property
    def is_sentences(self) -> bool:
        words = [len(cell.split()) for cell in self.filled]
        return bool(words) and statistics.fmean(words) >= _SENTENCE_WORDS

    @cached_property
    def distinct(self) -> int:
        return len(set(self.filled))

    @cached_property
    def list_mark(self) -> str | None:
        """What separates the parts, if the cells are lists of ids. "[" stands for brackets."""
        if self._nearly_all(r"""\[\s*+(["'\d{\[].*|[^,]*,.*)?\]"""):
            return "["
        # As Python writes a set, and PostgreSQL an array. One part alone could be a GUID.
        if self._nearly_all(r"\{[^{}:]*\}|set\(\)") and any("," in cell for cell in self.filled):
            return "["
        for mark in "|;, ":
            counts = {cell.count(mark) for cell in self.filled}
            if len(counts) > 1 and self._nearly_all(rf"[a-z]?\d+([{mark}] ?[a-z]?\d+)*"):
                # Up to two groups of three digits are thousands.
                return None if self._nearly_all(r"\d{1,3}([, ]\d{3}){0,2}") else mark
        return None

    def _nearly_all(self, pattern: str) -> bool:
        """Return whether nine cells in ten match, among those that are not empty or like NA."""
        cells = [cell for cell in self.filled if cell.lower() not in _PLACEHOLDERS]
        misses = (cell for cell in cells if not re.fullmatch(pattern, cell, re.I | re.S))
        return bool(cells) and next(itertools.islice(misses, len(cells) // 10, None), None) is None

    @property
    def largest(self) -> int:
        """The largest magnitude among the whole numbers, or 0."""
        return max(map(abs, self.whole_numbers), default=0)
