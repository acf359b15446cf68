"""Finds ids that differ from known ones only in how they are written."""

from collections.abc import Mapping

import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.notes import Note, quoted
from coded_als.base.texts import id_array
from coded_als.data.ratings import id_series

_ID = pl.first()
# How one id may be written in two ways, and what is left of it without that.
DIFFERENCES = {
    "leading zeros": _ID.str.strip_chars_start("0"),
    "a .0 at the end": _ID.str.replace(r"[.,]0+$", ""),
    "upper and lower case": _ID.str.to_lowercase(),
    "blanks and dashes": _ID.str.replace_all(r"[\s_-]", ""),
    "letters before the number": _ID.str.replace(r"^\D+0*(\d+)$", "$1"),
}
# What spreadsheets and exports do to an id. Dashes and prefixes can tell two real ids apart.
_PLAIN = _ID.str.normalize("NFKC").str.strip_chars().str.to_lowercase()
_PLAIN = _PLAIN.str.replace(r"^0*(\d+?)([.,]0+)?$", "$1")
_MANY = 0.2  # of a file's ids: so many are not alike by chance


def as_known(noun: str, ids: Array, known: Array, *, may_refuse: bool) -> tuple[Array, list[str]]:
    """Return a file's ids with any respelt ones written as the dataset does, and notes.

    Where that is not safe, a few are left as new ids with a warning, and many are refused.
    """
    given, old = id_series(ids).alias("given"), id_series(known).alias("known")
    strange, notes = given.filter(~given.is_in(old.implode())), list[str]()
    if strange.is_empty():
        return ids, notes
    # In a dataset that has both "ab" and "AB" already, spelling matters.
    is_safe = old.to_frame().select(_PLAIN).n_unique() == len(old)
    if is_safe and len(pairs := _pairs(strange, old, _PLAIN)):
        ids = id_array(given.replace(pairs["given"], pairs["known"]).to_list())
        strange = strange.filter(~strange.is_in(pairs["given"].implode()))
        matched = f"{noun}s that were matched to another spelling in the dataset: "
        notes.append(Note(matched, _example(noun, pairs)))
    ways: Mapping[str, pl.Expr] = DIFFERENCES if is_safe else {"spelling": _PLAIN} | DIFFERENCES
    for way, key in ways.items():
        pairs = _pairs(strange, old, key)
        if way.startswith("letters"):  # "A7" may be "7", but is not "B7"
            pairs = pairs.filter(pl.any_horizontal(pl.all().str.contains(r"^\d+$")))
        if len(pairs):
            differ = f"{noun}s that differ from the dataset's only by {way}: "
            fault = Note(differ, _example(noun, pairs))
            if may_refuse and len(pairs) >= _MANY * len(given):
                raise Problem(
                    f"{fault}; write them alike, or set {noun} to their column to add them as new"
                )
            return ids, [*notes, Note("warning: ", fault, "; they were added as new")]
    return ids, notes


def _pairs(given: pl.Series, known: pl.Series, key: pl.Expr) -> pl.DataFrame:
    """Return the given ids that have a known one's key, each with that one."""
    left, right = (each.to_frame().with_columns(key=key) for each in (given, known))
    return (
        left.join(right, "key")
        .sort("given", "known")
        .unique("given", keep="first", maintain_order=True)
        .drop("key")
    )


def _example(noun: str, pairs: pl.DataFrame) -> Note:
    """Return the number of pairs of spellings, and the first pair."""
    given, known = pairs.row(0)
    first = [given, known] if noun == "user" else f"{quoted(given)} for {quoted(known)}"
    return Note(f"{len(pairs):,}, such as ", first)
