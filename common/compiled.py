"""Loops compiled by Numba. Import this late: Numba is slow to load, and many jobs need none."""

import fcntl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Loop = TypeVar("_Loop", bound=Callable[..., Any])
_LOCK = Path(__file__)
_PATIENCE_SECONDS = 30.0
_loaded: set[tuple[object, object]] = set()


def compiled(loop: _Loop) -> _Loop:
    """Releases the interpreter's lock, checks no bounds, and is cached on disk."""
    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    options = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    try:
        return cast(_Loop, numba.njit(nogil=True, cache=True, **options)(loop))
    except RuntimeError:  # there is no folder that it may write to
        return cast(_Loop, numba.njit(nogil=True, **options)(loop))


def call(loop: Any, *arguments: Any) -> None:
    """For a loop that writes into its last argument.

    Of a machine's processes only one compiles it. The others wait, and then read the cache.
    """
    key = loop, arguments[-1].dtype
    if key not in _loaded:
        with _turn():
            loop.compile(tuple(numba.typeof(argument) for argument in arguments))
        _loaded.add(key)
    loop(*arguments)


@contextmanager
def _turn() -> Iterator[None]:
    """The lock only saves work, so a holder that is frozen is not waited for without end."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with _LOCK.open("rb") as lock:
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.02)
        yield
