"""Reuses the memory of large arrays, since the system clears fresh pages on their first use."""

import math
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from coded_als.base.arrays import Array

_LEAST_BYTES = 1 << 20  # the allocator itself reuses smaller pieces


class Buffers:
    """Makes arrays whose memory comes back once nothing refers to them. Any thread may use it."""

    def __init__(self, *, keeps: bool = True) -> None:
        self._keeps, self._idle = keeps, dict[int, deque[Array]]()

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size < _LEAST_BYTES or not self._keeps:
            return np.empty(shape, dtype)
        idle = self._idle.setdefault(size, deque())
        try:
            memory = idle.pop()
        except IndexError:
            self._free(size)  # so that it never holds more than was in use at one time
            memory = np.empty(size, np.uint8)
        # Every view of this array refers to it, since it stands on a buffer and not on an array.
        lent = np.frombuffer(memory.data, dtype)
        weakref.finalize(lent, _give_back, weakref.ref(idle), memory).atexit = False
        return lent.reshape(shape)

    def close(self) -> None:
        self._keeps, self._idle = False, {}

    def _free(self, size: int) -> None:
        for idle in list(self._idle.values()):
            with suppress(IndexError):
                while size > 0:
                    size -= len(idle.pop())


def _give_back(place: weakref.ref[deque[Array]], memory: Array) -> None:
    if (idle := place()) is not None:
        idle.append(memory)
