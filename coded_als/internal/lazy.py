"""A value that is costly to make, and may never be needed."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class Lazy(Generic[_Value]):
    """Makes its value at the first call, once, however many threads ask for it."""

    def __init__(self, make: Callable[[], _Value]) -> None:
        self._make, self._lock = make, threading.Lock()
        self._made: list[_Value] = []

    @property
    def is_made(self) -> bool:
        return bool(self._made)

    def __call__(self) -> _Value:
        with self._lock:
            if not self._made:
                self._made.append(self._make())
        return self._made[0]
