"""What a process must know of forks, as `multiprocessing` and pre-forking web servers make them.

A child has only the thread that forked. A lock that another thread held stays locked there, and a
pool whose threads are gone takes work and never does it.
"""

import os
import re
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threading import Lock, RLock

_THREADS = "/proc/self/task"
_POLARS_THREAD = re.compile(
    r"polars-\d|async-executor"
)  # how the names of its pools' threads begin


def hold_across_forks(lock: "Lock | RLock") -> None:
    """Make each fork wait for a lock, so that no child gets it locked or its work half done."""
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )


def _has_polars_threads() -> bool:
    """Return whether Polars has started its threads. Where the system does not say, assume so."""
    if "polars" not in sys.modules:
        return False
    try:
        threads = os.listdir(_THREADS)  # noqa: PTH208 (pathlib would slow `import coded_als`)
    except OSError:
        return True
    for thread in threads:
        with suppress(OSError), open(f"{_THREADS}/{thread}/comm", errors="replace") as name:  # noqa: PTH123
            if _POLARS_THREAD.match(name.read()):
                return True
    return False


class _PolarsWatch:
    """Knows whether Polars' threads were left behind in a parent. Polars cannot start them anew."""

    would_hang = _had_threads = False

    def before_fork(self) -> None:
        self._had_threads = _has_polars_threads()

    def in_child(self) -> None:
        self.would_hang |= self._had_threads


POLARS = _PolarsWatch()
os.register_at_fork(before=POLARS.before_fork, after_in_child=POLARS.in_child)
