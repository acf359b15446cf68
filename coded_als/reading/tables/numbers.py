"""Reads cells as numbers. A value that is not finite is refused, unless `missing` names it."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from coded_als.base.amounts import AMOUNT, BLANK, BLANK_GROUPS, grouped
from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.reading.context import ReadAgain, ReadContext, advice
from coded_als.schema.datasets import parse_weights

# Given the index of a cell, says where it is in the file, for an error message.
Place = Callable[[int], str]

_WITH_COMMA = r"^[-+\d.]*,[\d.,e+-]+$"
_MOST_KINDS = 12  # more distinct words than this are no kinds of events


def absent_numbers(values: Array, missing: str | None, place: Place) -> Array:
    """Return a mask of the `missing` values. Refuse any other value that is not finite."""
    marker = _as_number(missing)
    absent = np.zeros(values.shape, bool)
    if marker is not None:
        absent = np.isnan(values) if np.isnan(marker) else _equal(values, marker)
    bad = ~(np.isfinite(values) | absent)
    if bad.any():
        kinds = [str(value) for value in np.unique(values[bad])]
        raise _not_a_number(place(int(bad.argmax())), values[bad.argmax()], kinds, missing)
    return absent


def offer_weights(cells: Sequence[str], beside: Sequence[str] = ()) -> str | None:
    """Return the `weights` override for these words, if they are few and could be kinds of events.

    They are not if each item in `beside` always has the same word, as it would a title or a genre.
    """
    words = list(dict.fromkeys(cells))
    pairs = set(zip(beside, cells, strict=False))
    is_attribute = len(beside) == len(cells) and len(set(beside)) == len(pairs)
    are_words = all(re.fullmatch(r"[^\W\d][\w -]{0,30}", word) for word in words)
    if not 1 < len(words) <= _MOST_KINDS or is_attribute or not are_words:
        return None
    return advice(weights=",".join(f"{word}=1" for word in words))


def weigh(cells: pl.Series, place: Place, context: ReadContext) -> Array:
    """Return the numbers that `weights` gives these words, with NaN where one is absent."""
    given, missing = context.options.weights or "", context.options.missing
    context.reading.weights = given
    weights = {word.lower(): number for word, number in parse_weights(given).items()}
    words = as_text(cells, place).str.strip_chars()
    words = (words.replace(missing, None) if missing else words).str.to_lowercase()
    numbers = words.replace_strict(weights, default=None, return_dtype=pl.Float64)
    unknown = numbers.is_null() & words.is_not_null()
    for index in unknown.arg_true().head(1):
        more = [f"{word}=1" for word in words.filter(unknown).unique(maintain_order=True).head(50)]
        raise Problem(
            f"{place(index)} holds {quoted(cells[index])}, which has no weight; give every word a "
            f"number, as in {advice(weights=','.join([given, *more]))}"
        )
    return numbers.to_numpy()


def _equal(values: Array, marker: float) -> Array:
    """Return where the values are the marker. Most fractions are rounded if kept in float32."""
    with np.errstate(over="ignore"):
        single = np.float32(marker)
        is_exact = float(single) == marker or (marker.is_integer() and abs(marker) < 1e15)
        if is_exact or not np.isfinite(single) or not single:
            return np.asarray(values == marker)
        return np.asarray(values.astype(np.float32) == single)


def read_values(cells: pl.Series, place: Place, context: ReadContext) -> Array:
    """Return the cells as float64, with NaN where one is empty or `missing`."""
    missing = context.options.missing
    if not (cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null)):
        cells = as_text(cells, place)
        cells = cells.replace(missing, None) if missing else cells
        numbers = _parse(cells, place, context)
    else:
        numbers = cells.cast(pl.Float64)
    numbers = numbers.rechunk()  # once, and not in each of the conversions below
    absent = absent_numbers(numbers.fill_null(0).to_numpy(), missing, place)
    return np.where(absent, np.nan, numbers.to_numpy()) if absent.any() else numbers.to_numpy()


def as_text(cells: pl.Series, place: Place) -> pl.Series:
    try:
        if cells.dtype.is_nested():
            raise pl.exceptions.SchemaError
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError:
        raise Problem(f"{place(0)} holds {cells.dtype}; give a column of text or numbers") from None


def _parse(cells: pl.Series, place: Place, context: ReadContext) -> pl.Series:
    """Return text as numbers, allowing for currencies, thousands, decimal commas and truths."""
    decimal = context.options.decimal
    if decimal != ",":
        numbers = cells.cast(pl.Float64, strict=False)
        if numbers.null_count() == cells.null_count():
            return numbers

    text = (
        cells.str.normalize("NFKC")
        .str.strip_chars()
        .str.to_lowercase()
        .str.replace("−", "-", literal=True)
    )
    text = _without_currency(text.replace({"true": "1", "false": "0", "t": "1", "f": "0"}), place)
    text = _without(text, BLANK_GROUPS, BLANK)
    if not (decimal or context.reading.decimal) and text.str.contains(_WITH_COMMA).any():
        context.reading.decimal = _decimal_point(text, place)
    if decimal == ",":
        context.reading.decimal = decimal
        text = _without(text, grouped(r"\.", ","), r"\.")
        # Beside decimal commas, any other point is a mistake.
        text = text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    else:
        text = _without(text, grouped(",", r"\."), ",")
    numbers = text.cast(pl.Float64, strict=False)
    bad = numbers.is_null() & cells.is_not_null()
    for index in bad.arg_true().head(1):
        kinds = cells.filter(bad).unique(maintain_order=True).head(_MOST_KINDS + 1).to_list()
        is_column = context.reading.layout == "ratings" and numbers.null_count() == len(cells)
        if is_column and len(cells) > 1:
            offer = offer_weights(kinds)
            weighing = f", or set {offer} with numbers of your own" if offer else ""
            raise Problem(
                f"{place(index)} holds {quoted(cells[index])}, and no number follows; "
                f"set value=none to count rows{weighing}"
            )
        among = " among decimal commas" if decimal == "," else ""
        raise _not_a_number(place(index), cells[index], kinds, context.options.missing, among)
    return numbers


def _without_currency(text: pl.Series, place: Place) -> pl.Series:
    """Return amounts of one currency as bare numbers."""
    if not text.str.contains(r"[^-+\d.,e ]").any():
        return text
    currencies = text.str.extract(AMOUNT, 2).fill_null(text.str.extract(AMOUNT, 4))
    for first in currencies.drop_nulls().head(1):
        for index in (currencies != first).arg_true().head(1):
            raise Problem(
                f"{place(index)} holds {quoted(text[index])}, and others are in {quoted(first)}; "
                "give all in one currency"
            )
    return text.str.replace(AMOUNT, "${1}${3}")


def _decimal_point(text: pl.Series, place: Place) -> str:
    """Return "." if the commas in these numbers mark thousands.

    Raises `ReadAgain` if they mark decimals, and `Problem` if they could be either.
    """
    commas = text.str.contains(_WITH_COMMA)
    if (commas & ~text.str.contains(grouped(",", r"\."))).any():
        raise ReadAgain(decimal=",")
    if text.str.contains(r",\d{3}[.,]|\.(\d{1,2}|\d{4,})$").any():
        return "."
    index = commas.arg_true()[0]
    raise Problem(
        f"{place(index)} holds {quoted(text[index])}, whose comma could mark decimals or "
        f"thousands; set {advice(decimal=',')} or {advice(decimal='.')}"
    )


def _without(text: pl.Series, where: str, what: str) -> pl.Series:
    """Remove the pattern `what` from the cells that match the pattern `where`."""
    matches = text.str.contains(where).fill_null(False)
    return text.str.replace_all(what, "").zip_with(matches, text) if matches.any() else text


def _as_number(missing: str | None) -> float | None:
    try:
        return float(missing or "")
    except ValueError:
        return None


def _not_a_number(
    place: str, cell: object, kinds: list[str], missing: str | None, among: str = ""
) -> Problem:
    """Return the error for a cell. `kinds` are all such cells, of which `missing` can name one."""
    if len(kinds) == 1 and not missing:
        way_out = f"correct it, or set {advice(missing=kinds[0][:100])} if it means no rating"
    else:
        way_out = f"correct or empty each cell like {', '.join(map(quoted, kinds[:4]))}"
    return Problem(f"{place} holds {quoted(cell)}, which is not a finite number{among}; {way_out}")
