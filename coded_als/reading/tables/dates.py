"""The usual spellings of dates and times."""

import itertools

import numpy as np
import polars as pl

from coded_als.base.arrays import Array

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_WEEKDAY = r"((mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
_DATES = [
    r"(19|20)\d\d[-/.](0?[1-9]|1[0-2])[-/.][0-3]?\d",
    r"[0-3]?\d[-/.][0-3]?\d[-/.](19|20)?\d\d",
    r"(19|20)\d\d[-/](0[1-9]|1[0-2]|w[0-5]\d)",
    r"(19|20)\d{6}t\d{4,6}z?",
    r"[01]\d [0-3]?\d, (19|20)\d\d",
    r"(19|20)\d\d年\d\d?月\d\d?日",
    rf"{_WEEKDAY}[0-3]?\d[-/ ]?{_MONTH}[-/ ,]*\d\d(\d\d)?",
    rf"{_WEEKDAY}{_MONTH} +[0-3]?\d(st|nd|rd|th)?,? (\d{{4}}|{_CLOCK}.* \d{{4}})",
]
WRITTEN = rf"({'|'.join(_DATES)})((t|[ _:]|, | at ){_CLOCK}.{{0,40}})?|{_CLOCK}"
# From 1995 to 2039, in seconds or in thousandths, millionths or billionths of one.
UNIX = r"([89]|1\d|2[01])\d{8}(\d{3}){0,3}(\.\d+)?|[89]\.\d+e\+?0?8|[12]\.\d+e\+?(0?9|12|15|18)"
COMPACT = (
    r"(19[7-9]|20[0-3])\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){0,2})?)?(\.0)?"
)
_DAY, _MONTH_NUMBER = r"(0[1-9]|[12]\d|3[01])", r"(0[1-9]|1[0-2])"
PACKED = rf"[0-3]\d{_MONTH_NUMBER}{_DAY}|({_DAY}{_MONTH_NUMBER}|{_MONTH_NUMBER}{_DAY})(19|20)\d\d"
SERIAL_1970 = 25_569  # the day that a spreadsheet counts for 1970-01-01
EITHER_ORDER = r"[0-3]?\d[-/][0-3]?\d[-/](\d\d)?\d\d\b"

_TIMES = ["", " %H:%M:%S%.f", "T%H:%M:%S%.f", "T%H:%M:%S%.f%#z", " %H:%M:%S%.f%#z", " %H:%M"]
_TIMES += ["T%H:%M", "T%H:%M%#z", " %I:%M:%S %p", " %I:%M %p", ":%H:%M:%S%#z"]
_FORMS = ["%Y-%m-%d", "%d.%m.%y", "%d.%m.%Y", "%Y/%m/%d", "%Y.%m.%d", "%Y年%m月%d日", "%m %d %Y"]
_FORMS += ["%d %B %Y", "%d-%B-%y", "%d-%B-%Y", "%d/%B/%Y", "%B %d %Y"]
_WHOLE = ["%B %d %H:%M:%S%#z %Y", "%B %d %H:%M:%S %Y", "%Y%m%dT%H%M%S%#z", "%Y%m%dT%H%M%S"]
_EARLIEST = -3e9  # a date before 1875 is a two-digit year that was taken for a whole one


class Calendar:
    """Reads written dates as seconds since 1970. One without a time zone counts as UTC."""

    def __init__(self, *, day_first: bool) -> None:
        order = ("%d", "%m") if day_first else ("%m", "%d")
        either = [mark.join([*order, year]) for mark in "/-" for year in ("%y", "%Y")]
        dates = itertools.product([*either, *_FORMS], _TIMES)
        self._forms = [date + time for date, time in dates] + _WHOLE
        self._forms.sort(key=lambda form: not form.startswith("%Y-"))  # the commonest by far

    def seconds(self, cells: pl.Series) -> Array:
        """Return the cells' times, with NaN for those that are empty or in no known form."""
        seconds = _parsed(cells, self._forms[0])
        left = np.flatnonzero(np.isnan(seconds) & cells.is_not_null().to_numpy())
        text = _tidied(cells.gather(left))
        for form in list(self._forms):
            if not len(left):
                break
            # Skip a format that fits no cell of a sample, since a pass over all cells is slow.
            if np.isnan(_parsed(text.gather_every(1 + len(text) // 200), form)).all():
                continue
            seconds[left] = found = _parsed(text, form)
            left, text = left[np.isnan(found)], text.filter(np.isnan(found))
            self._forms.insert(0, self._forms.pop(self._forms.index(form)))
        return seconds


def from_numbers(numbers: Array, *, is_compact: bool) -> Array:
    """Return numbers as seconds. Small ones, such as a count of days, stay as they are."""
    if is_compact:
        text = pl.Series(numbers).cast(pl.Int64, strict=False).cast(pl.String)
        text = text.str.replace(r"^(\d{6})$", "${1}01").str.pad_end(14, "0")
        return _parsed(text, "%Y%m%d%H%M%S")
    if numbers.dtype == np.int32:
        return numbers
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    return np.asarray(numbers / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], np.abs(numbers)))


def _tidied(cells: pl.Series) -> pl.Series:
    """Return dates without the words and marks that say nothing of the time."""
    text = cells.str.replace(rf"(?i)^{_WEEKDAY}", "").str.replace(r"(\d)(st|nd|rd|th)\b", "$1")
    text = text.str.replace(r" (UTC|GMT)\b", "Z").str.replace(r"(:\d\d) ([-+]\d\d)", "$1$2")
    return text.str.replace_all(r",? +(at )?", " ").str.replace(r"^(\d{4}-\d\d)$", "$1-01")


def _parsed(cells: pl.Series, form: str) -> Array:
    times = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False)
    seconds: Array = times.to_physical().cast(pl.Float64).to_numpy() / 1e6
    seconds[seconds < _EARLIEST] = np.nan
    return seconds
