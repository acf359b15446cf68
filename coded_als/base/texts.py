"""Arrays of ids. NumPy pads each text to the longest, so one long id can make all of them large.

Where that would waste much, the array has texts of variable length instead. A `.npy` file cannot
hold those, so they are stored as their UTF-8 and where each starts.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coded_als.base.arrays import Array

_VARIABLE = np.dtypes.StringDType()
_MOST_PADDING = 8  # padded ids may take this many times the room of their text
_SLIGHT_CHARACTERS = 1 << 22  # or 16 MiB, if that is more
_TEXT, _STARTS = "_utf8", "_utf8_starts"


def id_array(ids: Sequence[str]) -> Array:
    lengths = np.fromiter(map(len, ids), int, len(ids))
    is_wasteful = _is_wasteful(len(ids) * int(lengths.max(initial=0)), int(lengths.sum()))
    return np.array(ids, _VARIABLE if is_wasteful else str)


def is_variable(ids: Any) -> bool:
    return isinstance(getattr(ids, "dtype", None), np.dtypes.StringDType)


def joined(first: Array, second: Array) -> Array:
    """Return both arrays of ids in one, without padding many short ones to a few long ones."""
    padded = (len(first) + len(second)) * max(first.itemsize, second.itemsize) // 4
    is_wasteful = _is_wasteful(padded, (first.nbytes + second.nbytes) // 4)
    return np.concatenate([first.astype(_VARIABLE) if is_wasteful else first, second])


def union_of_ids(old: Array, new: Array) -> tuple[Array, list[Array]]:
    """Return all the ids in the reader's order, and each side's positions among them."""
    ids, places = np.unique(joined(old, new), return_inverse=True)
    if all(name.isascii() and name.isdecimal() for name in ids.tolist()):
        order = np.argsort(np.strings.str_len(ids), kind="stable")
        ids, places = ids[order], np.argsort(order)[places]
    return ids, np.split(places.astype(np.int32), [len(old)])


def common_rows(first: Array, second: Array) -> tuple[Array, Array]:
    """Return where each of two arrays of distinct ids has those that both have."""
    ids = joined(first, second)
    order = np.argsort(ids, kind="stable")
    ids = ids[order]
    is_shared = ids[1:] == ids[:-1]
    return order[:-1][is_shared], order[1:][is_shared] - len(first)


def rows_in(ids: Array, wanted: Array) -> Array:
    """Return where an array of distinct ids has each wanted one, or -1. Those may repeat."""
    distinct, places = np.unique(wanted, return_inverse=True)
    rows, (own, theirs) = np.full(len(distinct), -1), common_rows(ids, distinct)
    rows[theirs] = own
    return np.asarray(rows[places])


def packed(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arrays with two that a file can hold for each of variable length."""
    plain = {name: array for name, array in arrays.items() if not is_variable(array)}
    for name in [name for name in arrays if name not in plain]:
        texts = [text.encode() for text in arrays[name].tolist()]
        plain[name + _TEXT] = np.frombuffer(b"".join(texts), np.uint8)
        plain[name + _STARTS] = np.cumsum([0, *map(len, texts)])
    return plain


def unpacked(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arrays that `packed` was given."""
    arrays = dict(stored)
    for name in [name.removesuffix(_TEXT) for name in arrays if name.endswith(_TEXT)]:
        text, starts = arrays.pop(name + _TEXT).tobytes(), arrays.pop(name + _STARTS).tolist()
        texts = [text[start:end].decode() for start, end in itertools.pairwise(starts)]
        arrays[name] = np.array(texts, _VARIABLE)
    return arrays


def _is_wasteful(padded: int, used: int) -> bool:
    return padded > max(_MOST_PADDING * used, _SLIGHT_CHARACTERS)
