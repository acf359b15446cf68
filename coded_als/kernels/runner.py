"""Kernels work in panels, so that they can be stopped or interrupted at short notice.

A panel is a range of rows that takes a few milliseconds.
"""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from coded_als.base.errors import TooLarge, describe_bytes
from coded_als.base.forks import hold_across_forks

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class PanelRunner:
    """What a kernel may use: threads, memory, and a flag that tells it to stop."""

    threads: int = 1
    memory: float = math.inf  # the most bytes that an answer may take
    stop: threading.Event = field(default_factory=threading.Event)
    pause: Callable[[], None] = lambda: None  # lets other work go first, between two panels

    def check_memory(self, size: int) -> None:
        """Refuse to build an array of this many bytes, if that is more than is allowed."""
        if size > self.memory:
            raise TooLarge(f"an array of {describe_bytes(size)} is beyond CODED_ALS_MEMORY_BUDGET")

    def until_stopped(self, slices: Iterable[slice]) -> Iterator[slice]:
        for rows in slices:
            self.pause()
            if not self.stop.is_set():
                yield rows

    def spread(
        self,
        work: Callable[[Iterator[slice]], _Result],
        slices: list[slice],
        *,
        evenly: bool = True,
    ) -> list[_Result]:
        """Give each thread some of the panels, and return each thread's result.

        With `evenly`, a thread always gets the same panels, so that sums come out the same.
        Otherwise each takes the next panel when it is free.
        """
        count, queue = max(1, min(self.threads, len(slices))), iter(slices)
        per_thread = [
            self.until_stopped(slices[n::count] if evenly else queue) for n in range(count)
        ]
        if count == 1:
            return [work(per_thread[0])]
        with ONE_BLAS_THREAD, ThreadPoolExecutor(count - 1) as pool:
            others = [pool.submit(work, own) for own in per_thread[1:]]
            try:
                return [work(per_thread[0]), *(other.result() for other in others)]
            except BaseException:  # such as Ctrl-C, which must not wait for the other panels
                self.stop.set()
                raise


class _OneBlasThread:
    """Keeps BLAS from adding its threads to ours. The last to leave restores the setting."""

    def __init__(self) -> None:
        self._lock, self._inside, self._restore = threading.Lock(), 0, ExitStack()
        self._libraries = functools.cache(lambda: ThreadpoolController().select(user_api="blas"))
        hold_across_forks(self._lock)
        os.register_at_fork(after_in_child=self._leave_for_all)

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._restore.enter_context(self._libraries().limit(limits=1))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._inside > 1:
                self._inside -= 1
            else:
                self._leave_for_all()

    def _leave_for_all(self) -> None:
        """Restore the setting. In a forked child, the threads that were inside will never leave."""
        self._inside = 0
        self._restore.close()


ONE_BLAS_THREAD = _OneBlasThread()
