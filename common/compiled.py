"""Loops compiled by Numba. Import this late: Numba is slow to load, and many jobs need none."""

import fcntl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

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


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, address: Any) -> Any:
    """In a compiled loop: start loading this address into the cache. It cannot fault."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        for_reading, keep_close, as_data = map(cgutils.int32_t, (0, 3, 1))
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        builder.call(hint, [pointer, for_reading, keep_close, as_data])

    return numba.void(numba.intp), emit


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
