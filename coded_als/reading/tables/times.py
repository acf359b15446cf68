"""Collects each entry's time. A fault in the times fails a file only if they were asked for."""

import re

import numpy as np
import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.notes import Note, quoted
from coded_als.base.scratch import Spool, in_parts
from coded_als.base.times import EITHER_ORDER, SERIAL_1970
from coded_als.reading.context import ReadContext
from coded_als.reading.tables import dates
from coded_als.reading.tables.columns import Column
from coded_als.reading.tables.numbers import Place


class _Candidate:
    """The times under one order of day and month."""

    def __init__(self, context: ReadContext, *, day_first: bool) -> None:
        self.day_first = day_first
        self.calendar = dates.Calendar(day_first=day_first)
        self.seconds = Spool(context.arrays)
        self.misses, self.first_miss = 0, ""


class Times:
    """Collects a column of times batch by batch, as seconds since 1970."""

    def __init__(self, name: str, head: Column, context: ReadContext) -> None:
        self._name, self._context, options = name, context, context.options
        self._is_needed = context.is_asked_for("time") or options.duplicates == "latest"
        self._is_numeric, self._is_compact = head.is_numeric, head.is_compact_date
        self._is_serial = self._is_numeric and head.is_serial_date
        if self._is_serial:
            context.note(f"the numbers in {quoted(name)} were read as a spreadsheet's dates")
        is_ambiguous = any(re.match(EITHER_ORDER, cell) for cell in head.filled)
        orders = (
            [True, False] if is_ambiguous and options.day_first is None else [options.day_first]
        )
        self._candidates = [_Candidate(context, day_first=bool(first)) for first in orders]

    def add(self, cells: pl.Series, place: Place, clocks: pl.Series | None = None) -> None:
        """Take a batch of times, or of days with their times of day."""
        for candidate in self._candidates:
            seconds = self._seconds(cells, candidate.calendar)
            if clocks is not None:
                on_first_day = "1970-01-01 " + clocks.cast(pl.String).fill_null("00:00")
                seconds = seconds + candidate.calendar.seconds(on_first_day)
            candidate.seconds.append(seconds)
            if seconds.dtype.kind == "f":
                missed = np.flatnonzero(np.isnan(seconds) & cells.is_not_null().to_numpy())
                if len(missed) and not candidate.misses:
                    first = int(missed[0])
                    clock = "" if clocks is None else f" {clocks[first]}"
                    # In a row whose cells have slipped, this cell may hold a user's id.
                    candidate.first_miss = Note(
                        f"{place(first)} holds ", [f"{cells[first]}{clock}"]
                    )
                candidate.misses += len(missed)

    def finish(self) -> Array | None:
        """Return the times, with NaN where an entry has none; or None if they cannot be read."""
        best, *others = sorted(self._candidates, key=lambda candidate: candidate.misses)
        times = best.seconds.whole()
        is_settled = bool(others) and best.misses < others[0].misses
        given = self._context.options.day_first
        self._context.reading.day_first = best.day_first if is_settled else given
        for other in others:
            pairs = zip(in_parts(times), in_parts(other.seconds.whole()), strict=True)
            is_same = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
            if other.misses == best.misses and not is_same:
                return self._give_up(
                    f"the dates in {quoted(self._name)} could have the day or the month first; "
                    "set day_first=true or day_first=false"
                )
        fault = Note(best.first_miss, ", which is not a time")
        if best.misses and (self._is_needed or best.misses > len(times) / 10):
            return self._give_up(Note(fault, "; write it as in 2024-01-31 13:45:00"))
        if times.dtype.kind == "f" and all(np.isnan(part).all() for part in in_parts(times)):
            return self._give_up(f"the column {quoted(self._name)} is empty")
        if best.misses:
            count = f"entries without a time: {best.misses:,}; the first, "
            self._context.note(Note(count, fault))
        return times

    def _seconds(self, cells: pl.Series, calendar: dates.Calendar) -> Array:
        if cells.dtype in (pl.Date, pl.Datetime):
            return np.asarray(cells.dt.epoch("us").cast(pl.Float64).to_numpy() / 1e6)
        if self._is_serial:
            text = cells.cast(pl.String, strict=False)
            days = (
                text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()
            )
            written = calendar.seconds(text) if np.isnan(days).any() else np.nan
            return np.where(np.abs(days) < 1e6, np.round((days - SERIAL_1970) * 86_400), written)
        if cells.dtype.is_integer() or (self._is_numeric and cells.dtype == pl.String):
            small = cells.cast(pl.Int32, strict=False)  # half the memory, for most files
            if not small.has_nulls():
                return dates.from_numbers(small.to_numpy(), is_compact=self._is_compact)
        if cells.dtype.is_numeric() or (self._is_numeric and cells.dtype == pl.String):
            numbers = cells.cast(pl.Float64, strict=False).to_numpy()
            return dates.from_numbers(numbers, is_compact=self._is_compact)
        if cells.dtype in (pl.String, pl.Categorical, pl.Enum):
            return calendar.seconds(cells.cast(pl.String))
        return np.full(len(cells), np.nan)

    def _give_up(self, cause: str) -> Array | None:
        if self._is_needed:
            raise Problem(cause)
        if self._context.earlier and self._context.earlier.time:
            raise Problem(
                f"{cause}. The dataset has times; to add these rows without, set time=none"
            )
        self._context.note(Note("no times were kept: ", cause))
        return None
