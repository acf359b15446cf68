"""Keeps Numba's cache of compiled loops, without importing Numba.

Numba files a loop under the processor's model and features, and compiles it anew for any other. So
a cache that was made on another machine is safe.
"""

import fcntl
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PREPARED = Path(sys.prefix, "share", "coded-als", "compiled")  # the Dockerfile fills this
_PATIENCE_SECONDS = 30.0
compiling: list[object] = []  # an entry for each loop that this process is compiling


def is_compiling() -> bool:
    return bool(compiling)


def start_from_prepared() -> None:
    """Copy the Docker image's compiled loops to a new cache: Numba ignores a read-only folder."""
    cache = os.environ.get("NUMBA_CACHE_DIR")
    if cache and _PREPARED.is_dir() and not Path(cache).exists():
        with suppress(OSError), tempfile.TemporaryDirectory(dir=Path(cache).parent) as draft:
            shutil.copytree(_PREPARED, Path(draft, "whole")).rename(cache)


@contextmanager
def turn(cache: str | None) -> Iterator[None]:
    """Lock a cache, so that one process compiles. If locking fails or is slow, go on unlocked."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with ExitStack() as held:
        with suppress(OSError):
            # NFS locks only a file that is open for writing.
            lock = held.enter_context(Path(cache, "lock").open("ab")) if cache else None
            while lock and time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.01)
        yield
