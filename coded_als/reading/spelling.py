"""Finds ids that differ from known ones only in how they are written."""

from collections.abc import Mapping

import polars as pl

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.notes import Note, quoted
from coded_als.base.texts import id_array
from coded_als.data.ratings import id_series

_ID = pl.first()
# The ways in which two spellings of an id may differ, each with a key that both spellings share.
DIFFERENCES = {
    "leading zeros": _ID.str.strip_chars_start("0"),
    "a .0 at the end": _ID.str.replace(r"[.,]0+$", ""),
    "upper and lower case": _ID.str.to_lowercase(),
    "blanks and dashes": _ID.str.replace_all(r"[\s_-]", ""),
    "letters before the number": _ID.str.replace(r"^\D+0*(\d+)$", "$1"),
}
# This key undoes what spreadsheets do to an id. It keeps dashes and prefixes, which can matter.
_PLAIN = _ID.str.normalize("NFKC").str.strip_chars().str.to_lowercase()
_PLAIN = _PLAIN.str.replace(r"^0*(\d+?)([.,]0+)?$", "$1")
_MANY = 0.2  # if this share of a file's ids resembles known ones, that is no chance


def as_known(noun: str, ids: Array, known: Array, *, may_refuse: bool) -> tuple[Array, list[str]]:
    """Return a file's ids with any respelt ones written as the dataset does, and notes.

    Where that is not safe, a few are left as new ids with a warning, and many are refused.
    """
    given, old = id_series(ids), id_series(known)
    unseen, notes = given.filter(~given.is_in(old.implode())), list[str]()
    if unseen.is_empty():
        return ids, notes
    # In a dataset that has both "ab" and "AB" already, spelling matters.
    is_safe = old.to_frame().select(_PLAIN).n_unique() == len(old)
    if is_safe and len(pairs := same_but_for_spelling(unseen, old, _PLAIN)):
        ids = id_array(given.replace(pairs["given"], pairs["known"]).to_list())
        unseen = unseen.filter(~unseen.is_in(pairs["given"].implode()))
        matched = f"{noun}s that were matched to another spelling in the dataset: "
        notes.append(Note(matched, _example(noun, pairs)))
    ways: Mapping[str, pl.Expr] = DIFFERENCES if is_safe else {"spelling": _PLAIN} | DIFFERENCES
    for way, key in ways.items():
        pairs = same_but_for_spelling(unseen, old, key)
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


def same_but_for_spelling(given: pl.Series, known: pl.Series, key: pl.Expr) -> pl.DataFrame:
    """Return each given id that has the key of a known id, beside that known id."""
    left, right = given.to_frame("given"), known.to_frame("known")
    pairs = left.with_columns(key=key).join(right.with_columns(key=key), "key").drop("key")
    return pairs.sort("given", "known").unique("given", keep="first", maintain_order=True)


def _example(noun: str, pairs: pl.DataFrame) -> Note:
    """Return the number of pairs of spellings, and the first pair."""
    given, known = pairs.row(0)
    first = [given, known] if noun == "user" else f"{quoted(given)} for {quoted(known)}"
    return Note(f"{len(pairs):,}, such as ", first)
