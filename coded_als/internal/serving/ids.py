"""Looks up ids, however a caller writes them."""

from collections.abc import Iterable

import numpy as np

from coded_als.internal.arrays import Array
from coded_als.internal.errors import CodedALSError, UnknownId


def as_id(given: object) -> str:
    """196, 196.0 and "196" are one id."""
    if isinstance(given, str):
        return str(given)
    if given is None or isinstance(given, Iterable):
        raise CodedALSError(f"expected one id, as text or a number, not {given!r:.60}")
    if isinstance(given, float | np.floating) and float(given).is_integer():
        return str(int(given))
    return str(given)


def as_ids(given: Iterable[object]) -> list[str]:
    # Else "42" would silently mean the ids 4 and 2.
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise CodedALSError(f"expected a list of ids, not {given!r}; write [{given!r}]")
    return [as_id(each) for each in given]


class Index:
    """One side's ids. Those with no entry in training count as unknown."""

    def __init__(self, noun: str, ids: Array, counts: Array) -> None:
        known = np.flatnonzero(counts)
        self._noun = noun
        self._rows: dict[str, int] = dict(zip(ids[known].tolist(), known.tolist(), strict=True))

    def rows(self, ids: Iterable[str]) -> Array:
        """-1 for an unknown id."""
        return np.array([self._rows.get(name, -1) for name in ids], np.intp)

    def row(self, given: object) -> int:
        if (row := self._rows.get(as_id(given))) is None:
            raise UnknownId(
                f"the {self._noun} {as_id(given)!r} had no rating in this model's training; "
                f"its ids look like {next(iter(self._rows), '')!r}"
            )
        return row

    def unknown(self, ids: Iterable[str]) -> list[str]:
        return [name for name in dict.fromkeys(ids) if name not in self._rows]
