"""Loops compiled by Numba. Import this late: Numba is slow to load, and many jobs need none."""

import fcntl
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Loop = TypeVar("_Loop", bound=Callable[..., Any])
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
        with Path(__file__).open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            loop.compile(tuple(numba.typeof(argument) for argument in arguments))
        _loaded.add(key)
    loop(*arguments)
