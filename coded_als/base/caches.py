"""Keeps values that are costly to make. Any thread may use these classes."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class Recent(Generic[_Value]):
    """Keeps the values of the last few keys that were asked for."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._values: dict[Hashable, _Value] = {}  # least recent first

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return the key's value, which `make` gives if it is not kept."""
        with self._lock:
            value = self._values.pop(key, None)
        value = make() if value is None else value
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._most:
                del self._values[next(iter(self._values))]
        return value

    def peek(self, key: Hashable) -> _Value | None:
        """Return the key's value if it is kept, and else None."""
        with self._lock:
            if (value := self._values.pop(key, None)) is not None:
                self._values[key] = value
        return value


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
