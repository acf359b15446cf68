"""Reads cells as numbers. A value that is not finite is refused, unless `missing` names it."""

from collections.abc import Callable

import numpy as np
import polars as pl

from coded_als.internal.arrays import Array
from coded_als.internal.errors import Problem
from coded_als.internal.reading.context import ReadContext, quoted

# Given the index of a cell, says where it is in the file, for an error message.
Place = Callable[[int], str]

_BLANK_GROUPS = r"^[-+]?\d{1,3}([ '’\xa0\u202f]\d{3})+([.,]\d+)?$"


class DecimalComma(Exception):
    """Raised when a file turns out to use decimal commas, so that it is read again."""


def absent_numbers(values: Array, missing: str | None, place: Place) -> Array:
    """Return a mask of the `missing` values. Refuse any other value that is not finite."""
    marker = _as_number(missing)
    absent = np.zeros(values.shape, bool)
    if marker is not None:
        absent = np.isnan(values) if np.isnan(marker) else values == marker
    bad = ~(np.isfinite(values) | absent)
    if bad.any():
        raise _not_a_number(place(int(bad.argmax())), values[bad.argmax()])
    return absent


def read_values(cells: pl.Series, place: Place, context: ReadContext) -> Array:
    """Return the cells as float64, with NaN where one is empty or `missing`."""
    missing = context.options.missing
    if not (cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null)):
        cells = as_text(cells, place)
        cells = cells.replace(missing, None) if missing else cells
        numbers = _parse(cells, place, context)
    else:
        numbers = cells.cast(pl.Float64)
    absent = absent_numbers(numbers.fill_null(0).to_numpy(), missing, place)
    return np.where(absent, np.nan, numbers.to_numpy()) if absent.any() else numbers.to_numpy()


def as_text(cells: pl.Series, place: Place) -> pl.Series:
    try:
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError:
        raise Problem(f"{place(0)} holds {cells.dtype}; give a column of text or numbers") from None


def _parse(cells: pl.Series, place: Place, context: ReadContext) -> pl.Series:
    """Return text as numbers, allowing for thousands marks, decimal commas, true and false."""
    decimal = context.options.decimal
    if decimal != ",":
        numbers = cells.cast(pl.Float64, strict=False)
        if numbers.null_count() == cells.null_count():
            return numbers

    text = cells.str.strip_chars().str.to_lowercase().str.replace("−", "-", literal=True)
    text = text.replace({"true": "1", "false": "0"})
    text = _without(text, _BLANK_GROUPS, r"[ '’\xa0\u202f]")
    if (
        not decimal
        and not context.reading.decimal
        and text.str.contains(r"^[-+\d.]*,[\d.,e+-]+$").any()
    ):
        context.reading.decimal = _decimal_point(text, place)
    if decimal == ",":
        context.reading.decimal = decimal
        text = _without(text, _grouped(r"\.", ","), r"\.")
        # Beside decimal commas, any other point is a mistake.
        text = text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    else:
        text = _without(text, _grouped(",", r"\."), ",")
    numbers = text.cast(pl.Float64, strict=False)
    for index in (numbers.is_null() & cells.is_not_null()).arg_true().head(1):
        raise _not_a_number(place(index), cells[index], decimal)
    return numbers


def _decimal_point(text: pl.Series, place: Place) -> str:
    """Return "." if the commas in these numbers mark thousands.

    Raises `DecimalComma` if they mark decimals, and `Problem` if they could be either.
    """
    commas = text.str.contains(r"^[-+\d.]*,[\d.,e+-]+$")
    if (commas & ~text.str.contains(_grouped(",", r"\."))).any():
        raise DecimalComma
    if text.str.contains(r",\d{3}[.,]|\.(\d{1,2}|\d{4,})$").any():
        return "."
    index = commas.arg_true()[0]
    raise Problem(
        f"{place(index)} holds {quoted(text[index])}, whose comma could mark decimals or "
        "thousands; set decimal to , or to ."
    )


def _grouped(thousands: str, decimal: str) -> str:
    """Return a pattern for numbers whose digits are grouped in thousands."""
    return rf"^[-+]?[1-9]\d{{0,2}}({thousands}\d{{3}})+({decimal}\d+)?$"


def _without(text: pl.Series, where: str, what: str) -> pl.Series:
    """Remove the pattern `what` from the cells that match the pattern `where`."""
    matches = text.str.contains(where).fill_null(False)
    return text.str.replace_all(what, "").zip_with(matches, text) if matches.any() else text


def _as_number(missing: str | None) -> float | None:
    try:
        return float(missing or "")
    except ValueError:
        return None


def _not_a_number(place: str, cell: object, decimal: str | None = None) -> Problem:
    among = " among decimal commas" if decimal == "," else ""
    return Problem(
        f"{place} holds {quoted(cell)}, which is not a finite number{among}; "
        "correct it, or set missing to it if it means no rating"
    )
