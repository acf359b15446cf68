"""Arrays with a number for each rating, which move to disk when there are too many for memory."""

import math
import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from coded_als.base.arrays import Array, panels

_MOST_IN_MEMORY = 24_000_000  # entries; with more, going through the page cache costs little extra
_ENTRY_BYTES = 56  # the most that reading takes for an entry in memory, with room for the parser
MOST_READING_BYTES = _MOST_IN_MEMORY * _ENTRY_BYTES
PANEL_ENTRIES = 1 << 20  # how many entries a pass over all of them takes at a time


def entries_in_memory(memory: float) -> int:
    """Return how many entries a master with this many bytes of room may hold at once."""
    return max(PANEL_ENTRIES, int(min(_MOST_IN_MEMORY, memory / _ENTRY_BYTES)))


@dataclass(frozen=True)
class Scratch:
    """Makes flat arrays. One that is longer than `most` is mapped from a nameless file in `folder`.

    The kernel can drop such pages at any time, and the file goes with its array, even in a crash.
    """

    folder: Path | None = None
    most: float = math.inf

    def empty(self, count: int, dtype: Any) -> Array:
        if count <= self.most:
            return np.empty(count, dtype)
        with tempfile.TemporaryFile(dir=self.folder) as file:
            # Reserved now, since a full disk would later end the process with SIGBUS.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, count * np.dtype(dtype).itemsize)
            return np.asarray(np.memmap(file, dtype, "w+", shape=count))

    def joined(self, parts: Iterable[Array], count: int, dtype: Any) -> Array:
        """Return parts of this many numbers in all as one array, holding one part at a time."""
        whole, end = self.empty(count, dtype), 0
        for part in parts:
            whole[end : end + len(part)] = part
            end += len(part)
        return whole

    def mapped(self, array: Array, change: Callable[[Array], Array], dtype: Any) -> Array:
        """Return the array with a change to each number."""
        return self.joined(map(change, in_parts(array)), len(array), dtype)


def in_parts(array: Array) -> Iterator[Array]:
    return (array[part] for part in panels(len(array), 1, PANEL_ENTRIES))


class Spool:
    """Collects batches of numbers, in memory and then on disk, and gives them back once."""

    def __init__(self, scratch: Scratch) -> None:
        self.count, self._scratch, self._dtypes = 0, scratch, set[np.dtype[Any]]()
        self._held, self._written = deque[Array](), list[tuple[np.dtype[Any], int]]()
        self._file: IO[bytes] | None = None

    def append(self, batch: Array) -> None:
        self.count += len(batch)
        self._dtypes.add(batch.dtype)
        self._held.append(batch)
        while self._held and self.count > self._scratch.most:
            self._file = self._file or tempfile.TemporaryFile(dir=self._scratch.folder)  # noqa: SIM115
            batch = np.ascontiguousarray(self._held.popleft())
            self._file.write(batch.data)
            self._written.append((batch.dtype, len(batch)))

    def drain(self) -> Iterator[Array]:
        if self._file:
            with self._file as file:
                file.seek(0)
                for dtype, count in self._written:
                    yield np.frombuffer(file.read(count * dtype.itemsize), dtype)
        while self._held:
            yield self._held.popleft()

    def whole(self, table: Array | None = None) -> Array:
        """Return all the numbers as one array; or with a table, what it has at each of them."""
        if table is None:
            return self._scratch.joined(self.drain(), self.count, np.result_type(*self._dtypes))
        looked_up = (table.take(batch, mode="clip") for batch in self.drain())
        return self._scratch.joined(looked_up, self.count, table.dtype)


def compact(values: Array, scratch: Scratch = Scratch()) -> Array:
    """Return the values as float32 if that loses nothing, as with stars, and else as float64."""
    with np.errstate(over="ignore"):
        is_exact = values.dtype == np.float32 or all(
            (part.astype(np.float32) == part).all() for part in in_parts(values)
        )
    dtype = np.float32 if is_exact else np.float64
    return values if values.dtype == dtype else scratch.mapped(values, np.asarray, dtype)
