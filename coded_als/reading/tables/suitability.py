"""Judges whether a column's content suits a role that only its position suggests.

Each `as_` function returns what is wrong, in words for the user, or None.
"""

import statistics
from collections import Counter
from collections.abc import Sequence

import numpy as np

from coded_als.base.arrays import Array
from coded_als.reading.tables.columns import Column

_ENOUGH_ROWS = 8  # with fewer rows, how a column's cells repeat shows nothing
_ENOUGH_REPEATS = 5  # an id must recur this often with the same value, to rule out chance
_MOST_KINDS = 10  # the most distinct cells in a column of stars or of kinds of events
_LEAST_CODE, _MOST_COUNT = 1000, 100_000  # a column with a median above these may hold ids


def as_ids(column: Column, later: Sequence[Column], other: Column) -> str | None:
    """Judge a column as users or items. `other` is the other of the two; `later` have no role."""
    rivals = [each for each in later if each.could_be_ids and not (each.is_stars or each.is_date)]
    rows = len(column.cells)
    if column.has_fractions and column.is_numeric and not column.list_mark:
        return "holds fractions"
    if column.is_sentences and rivals and not column.list_mark:
        return "holds free text"
    if column.is_packed_date and rivals:
        return "looks like dates"
    if column.is_timestamp and rivals and (column.distinct > 0.8 * rows or _rises(column)):
        return "looks like times"
    if rows < _ENOUGH_ROWS:
        return None
    rivals = [each for each in rivals if not each.is_time]
    values = [each for each in later if each.is_numeric and not each.is_time]
    is_serial = column.is_counter or (column.is_unique and _rises(column) and len(values) > 1)
    if is_serial and rivals and not other.is_unique:
        return "looks like row numbers"
    pairs = len(set(zip(column.cells, other.cells, strict=True)))
    has_richer_rival = any(rival.distinct > 1.5 * column.distinct for rival in rivals)
    if is_kinds(column) and pairs < 0.9 * rows and has_richer_rival:
        return "looks like ratings or kinds of events"
    return None


def is_kinds(column: Column) -> bool:
    """Return whether a column has only a few small numbers or words."""
    return column.distinct <= _MOST_KINDS and (column.is_stars or column.is_text)


def as_values(column: Column, users: Column, items: Column) -> str | None:
    """Judge a column of numbers as values."""
    numbers = column.numbers
    if is_place(column, users):
        return "counts each user's rows"
    if len(numbers) < _ENOUGH_ROWS or all(1 <= number <= 5 for number in numbers):
        return None
    if not any(numbers):
        return "starts with nothing but zeros"
    if fact := as_attribute(column, users, items):
        return fact
    if column.has_fractions:
        return None
    if all(1900 <= number <= 2040 for number in numbers):
        return "looks like years"
    median = statistics.median(numbers)
    is_round = all(number % 50 == 0 for number in numbers)  # as amounts and durations can be
    is_coded = median >= _LEAST_CODE and column.distinct < len(numbers) / 2 and not is_round
    # Counts this large differ from each other, and by large factors.
    is_varied = column.distinct > 0.9 * len(numbers) and max(numbers) > 2 * min(numbers)
    return "looks like ids" if is_coded or (median >= _MOST_COUNT and not is_varied) else None


def as_attribute(column: Column, users: Column, items: Column) -> str | None:
    """Judge whether a column tells of the user or the item alone, as a category or an age does."""
    for noun, ids in (("item", items), ("user", users)):
        cells = [pair for pair in zip(ids.cells, column.cells, strict=True) if pair[1]]
        # Where one value prevails, as 1 does among counts, agreeing on it shows nothing.
        usual = statistics.mode(column.filled or [""])
        rarer = [name for name, value in cells if value != usual]
        is_shown = (
            len(rarer) - len(set(rarer)) >= _ENOUGH_REPEATS and len(dict(cells)) >= _ENOUGH_ROWS
        )
        if is_shown and len(set(cells)) == len(dict(cells)):
            return f"never differs for the same {noun}"
    return None


def is_place(column: Column, users: Column) -> bool:
    """Return whether a column numbers each user's rows in turn, as places in a basket do."""
    numbers, seen = column.whole_numbers, Counter[str]()
    if len(numbers) != len(users.cells) or len(numbers) < _ENOUGH_ROWS or numbers[0] not in (0, 1):
        return False
    for user, number in zip(users.cells, numbers, strict=True):
        if number != numbers[0] + seen[user]:
            return False
        seen[user] += 1
    return max(seen.values()) > 2 and len(set(seen.values())) > 1


def could_be_baskets(column: Column, users: Column) -> bool:
    """Return whether a column named like "order" or "transaction" holds the ids of baskets.

    It may instead hold times, amounts, lists, yes or no, kinds such as "refund", or places.
    """
    cells = {cell.lower() for cell in column.filled}
    is_words = is_kinds(column) and not any(char.isdigit() for cell in cells for char in cell)
    is_nested = any(cell.startswith(("[", '{"')) for cell in cells)
    is_other = is_words or is_nested or cells <= {"0", "1", "true", "false"}
    return not (is_other or column.is_date or column.has_fractions or is_place(column, users))


def sentinel(values: Array) -> float | None:
    """Return a value that seems to mean "not rated": −1 beside stars, or 99 beside a scale."""
    scale = np.unique(values[:: 1 + len(values) // _MOST_COUNT]).tolist()
    if len(scale) > 3 and scale[0] in (-1, -9, -99, -999, -9999) and scale[1] > 0:
        return float(scale[0])
    is_high = len(scale) > 3 and scale[-1] in (99, 999, 9999) and scale[-2] <= _MOST_KINDS
    return float(scale[-1]) if is_high else None


def _rises(column: Column) -> bool:
    return len(column.numbers) == len(column.cells) and column.numbers == sorted(column.numbers)
