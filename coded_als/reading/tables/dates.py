"""Reads whole columns of times, in the spellings of `coded_als.base.times`."""

import itertools

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.times import UNIT_STEPS, WEEKDAY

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
    return np.asarray(numbers / 1000.0 ** np.searchsorted(UNIT_STEPS, np.abs(numbers)))


def _tidied(cells: pl.Series) -> pl.Series:
    """Return dates without the words and marks that say nothing of the time."""
    text = cells.str.replace(rf"(?i)^{WEEKDAY}", "").str.replace(r"(\d)(st|nd|rd|th)\b", "$1")
    text = text.str.replace(r" (UTC|GMT)\b", "Z").str.replace(r"(:\d\d) ([-+]\d\d)", "$1$2")
    return text.str.replace_all(r",? +(at )?", " ").str.replace(r"^(\d{4}-\d\d)$", "$1-01")


def _parsed(cells: pl.Series, form: str) -> Array:
    times = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False)
    seconds: Array = times.to_physical().cast(pl.Float64).to_numpy() / 1e6
    seconds[seconds < _EARLIEST] = np.nan
    return seconds
