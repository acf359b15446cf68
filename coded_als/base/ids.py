"""Finds a model's row for a user or item id, given as text or as a number."""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import CodedALSError, UnknownId


def as_id(given: object) -> str:
    """Return an id as text, so that 196, 196.0 and "196" are the same id."""
    if isinstance(given, str):
        return str(given)
    if given is None or isinstance(given, Iterable):
        raise CodedALSError(f"expected one id, as text or a number, not {given!r:.60}")
    if isinstance(given, float | np.floating) and float(given).is_integer():
        return str(int(given))
    return str(given)


def as_ids(given: Iterable[object]) -> list[str]:
    # A string is iterable too: "42" would silently mean the ids 4 and 2.
    if type(given) is not list and (
        isinstance(given, str | bytes) or not isinstance(given, Iterable)
    ):
        raise CodedALSError(f"expected a list of ids, not {given!r}; write [{given!r}]")
    return [each if type(each) is str else as_id(each) for each in given]


class Index:
    """A map from user or item ids to the model's rows. An id whose count is 0 is unknown."""

    def __init__(self, noun: str, ids: Array, counts: Array) -> None:
        known = np.flatnonzero(counts)
        self._noun = noun
        self._rows: dict[str, int] = dict(zip(ids[known].tolist(), known.tolist(), strict=True))

    def rows(self, ids: Iterable[str]) -> Array:
        """Return each id's row, or -1 if it is unknown."""
        return np.fromiter(map(self._rows.get, ids, itertools.repeat(-1)), np.intp)

    def row(self, given: object) -> int:
        """Return one id's row, or raise `UnknownId`."""
        row = self._rows.get(as_id(given))
        if row is None:
            example = next(iter(self._rows), "")
            if self._noun == "user":  # another user's id may be an email address
                example = re.sub(r"[^\W\d_]", "x", re.sub(r"\d", "0", example))
            raise UnknownId(
                f"the {self._noun} {as_id(given)!r} had no rating in this model's training; "
                f"its ids look like {example!r}"
            )
        return row

    def unknown(self, ids: Iterable[str]) -> list[str]:
        """Return the unknown ids among these, each once."""
        return [name for name in dict.fromkeys(ids) if name not in self._rows]
