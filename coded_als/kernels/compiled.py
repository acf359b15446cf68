"""Loops compiled by Numba. Import this late: Numba is slow to load, and many jobs need none."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from coded_als.base.forks import hold_across_forks
from coded_als.kernels import compile_cache

_Loop = TypeVar("_Loop", bound=Callable[..., Any])
_loaded: set[tuple[object, ...]] = set()
# A child that was forked while a loop was being loaded would inherit Numba's locks and the cache's.
_LOADING = threading.RLock()
hold_across_forks(_LOADING)


def _private(module: str, name: str) -> Any:
    """Return a private part of Numba, or None if this version lacks it."""
    return getattr(sys.modules.get(f"numba.core.{module}"), name, None)


# These parts only save time. Without them, loops are compiled and cached in Numba's usual way.
_KNOWN_OPTIONS, _CACHE = _private("cpu", "CPUTargetOptions"), _private("caching", "FunctionCache")


class _Watch(event.Listener):  # type: ignore[misc]
    """Hears when Numba compiles a loop, and not when it finds one in the cache."""

    def on_start(self, started: object) -> None:
        compile_cache.compiling.append(started)

    def on_end(self, _: object) -> None:
        compile_cache.compiling.pop()


class _QuickCache(_CACHE or object):  # type: ignore[misc]
    """Loads a loop without first setting up the compiler, which takes a third of a second.

    Only a loop that creates no arrays can run without that.
    """

    def load_overload(self, signature: object, context: object) -> object:
        with suppress(OSError):
            return self._load_overload(signature, context)
        return None


event.register("numba:compile", _Watch())
compile_cache.start_from_prepared()


def compiled(loop: _Loop, **private_options: bool) -> _Loop:
    """Compile a loop on first use, without bounds checks or the interpreter's lock, and cache it.

    `private_options` only save time, and are left out if this version of Numba lacks them.
    In such a loop `float(x)` leaves a float32 as it is. To widen one, write `np.float64(x)`.
    """
    wanted = {"no_cfunc_wrapper": True, **private_options}
    options = {
        # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
        "fastmath": {"reassoc", "contract", "nsz"},
        "error_model": "numpy",
        "nogil": True,
        **{name: value for name, value in wanted.items() if hasattr(_KNOWN_OPTIONS, name)},
    }
    dispatcher = numba.njit(**options)(loop)
    with suppress(RuntimeError):  # there is no folder that it may write to
        dispatcher.enable_caching()
        has_parts = hasattr(_CACHE, "_load_overload") and hasattr(dispatcher, "_cache")
        if has_parts and options.get("_nrt") is False:
            dispatcher._cache = _QuickCache(loop)  # noqa: SLF001
    return cast(_Loop, dispatcher)


def call(loop: Any, *arguments: Any) -> None:
    """Run a compiled loop that writes into its last argument.

    Of a machine's processes only one compiles it. The others wait, and then read the cache. A loop
    has a version for each dtype of its last argument, and for each length of its tuples.
    """
    key = loop, arguments[-1].dtype, *(len(each) for each in arguments if isinstance(each, tuple))
    if key not in _loaded:
        with _LOADING, compile_cache.turn(loop.stats.cache_path):
            loop.compile(tuple(numba.typeof(argument) for argument in arguments))
        _loaded.add(key)
    loop(*arguments)
