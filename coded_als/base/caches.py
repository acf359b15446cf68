"""Keeps values that are costly to make. Any thread may use these caches."""

import threading
from collections.abc import Callable, Container, Hashable
from typing import Generic, Protocol, TypeVar

from cachetools import LRUCache, cached

from coded_als.base.forks import hold_across_forks

_Value = TypeVar("_Value")

# One lock serves all caches, since none holds it while a value is made. A fork waits for it, so
# that the child does not inherit it locked.
_LOCK = threading.RLock()
hold_across_forks(_LOCK)


class Recent(Protocol):
    """Returns a key's value from its `cache`, or else the result of `make`, which it then keeps."""

    @property
    def cache(self) -> Container[Hashable]: ...

    def __call__(self, key: Hashable, make: Callable[[], _Value], /) -> _Value: ...


def recent(most: int) -> Recent:
    """Return a cache that keeps the values of the `most` keys that were last asked for."""
    return cached(LRUCache(most), key=lambda key, _: key, lock=_LOCK)(lambda _, make: make())  # type: ignore[return-value]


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
