"""Sorts cells by row and column. It uses two threads, since each mostly waits for memory."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from coded_als.base.arrays import Array, panels

_CACHED = 1 << 15  # numbers that stay in the processor's cache from one step to the next


def is_in_order(rows: Array, columns: Array) -> bool:
    """Return whether the cells are sorted and free of repeats, as in most exports."""
    for part in panels(len(rows), 1, _CACHED):
        down, across = (np.diff(index[part.start : part.stop + 1]) for index in (rows, columns))
        if not ((down > 0) | ((down == 0) & (across > 0))).all():
            return False
    return True


def sorted_keys(
    rows: Array, columns: Array, bits: int, carried: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """Return row·2^bits + column for each cell, sorted; and the `carried` arrays in that order.

    Repeats keep the file's order.
    """
    count, spare = len(rows), len(rows).bit_length()
    if int(rows.max()).bit_length() + bits + spare > 63:
        keys = rows.astype(np.int64) << bits | columns
        order = np.argsort(keys, kind="stable")
        return keys[order], [array[order] for array in carried]

    # A cell's position goes into its key's low bits, since sort is far faster than argsort. The
    # carried numbers of a cell lie side by side, so that one read from memory fetches them all.
    keys = np.empty(count, np.int64)
    records = np.empty(count, [(str(n), array.dtype) for n, array in enumerate(carried)])
    results = [a if a.flags.writeable and a.flags.owndata else np.empty_like(a) for a in carried]

    def pack(part: slice) -> None:
        key = rows[part].astype(np.int64) << bits | columns[part]
        np.bitwise_or(key << spare, np.arange(part.start, part.stop), out=keys[part])
        for n, array in enumerate(carried):
            records[str(n)][part] = array[part]

    def unpack(part: slice) -> None:
        taken = records.take(keys[part] & (1 << spare) - 1, mode="clip")  # "clip" skips a check
        keys[part] >>= spare
        for n, result in enumerate(results):
            result[part] = taken[str(n)]

    _on_two_threads(pack, list(panels(count, 1, _CACHED)))
    keys.partition(count // 2)
    _on_two_threads(lambda half: keys[half].sort(), [slice(count // 2), slice(count // 2, None)])
    _on_two_threads(unpack, list(panels(count, 1, _CACHED)))
    return keys, results


def _on_two_threads(work: Callable[[slice], object], parts: Sequence[slice]) -> None:
    def run(half: Sequence[slice]) -> None:
        for part in half:
            work(part)

    with ThreadPoolExecutor(1) as helper:
        other = helper.submit(run, parts[len(parts) // 2 :])
        run(parts[: len(parts) // 2])
        other.result()
