"""Kernels work in panels of rows, so that they can be stopped or interrupted at short notice."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class PanelRunner:
    """What a kernel may use: threads, memory, and a flag that tells it to stop."""

    threads: int = 1
    memory: float = math.inf  # the most bytes that an answer may take
    stop: threading.Event = field(default_factory=threading.Event)
    pause: Callable[[], None] = lambda: None  # lets other work go first, between two panels

    def until_stopped(self, slices: Iterable[slice]) -> Iterator[slice]:
        for rows in slices:
            self.pause()
            if not self.stop.is_set():
                yield rows

    def spread(
        self, work: Callable[[Iterator[slice]], _Result], slices: list[slice]
    ) -> list[_Result]:
        """Deal the panels to the threads, always alike, so that sums come out the same."""
        count = max(1, min(self.threads, len(slices)))
        hands = [self.until_stopped(slices[thread::count]) for thread in range(count)]
        if count == 1:
            return [work(hands[0])]
        with ThreadPoolExecutor(count - 1) as pool:
            others = [pool.submit(work, hand) for hand in hands[1:]]
            try:
                return [work(hands[0]), *(other.result() for other in others)]
            except BaseException:  # such as Ctrl-C, which must not wait for the other panels
                self.stop.set()
                raise
