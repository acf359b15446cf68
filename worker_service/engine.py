"""Runs kernels off the event loop, and gives them up when nobody waits for the answer."""

import asyncio
import functools
import os
import random
import sys
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from coded_als.base.arrays import Array
from coded_als.kernels.runner import PanelRunner
from common.messages import Kernel, TaskStats
from worker_service import tasks
from worker_service.metrics import ABANDONED, KERNEL_SECONDS
from worker_service.settings import WorkerSettings
from worker_service.shares import SlotState
from worker_service.turns import Turns

_Result = TypeVar("_Result")
_UNSTOPPED = PanelRunner()
_MOST_TASKS = 128  # threads in a pool, each with a task that runs or waits for its turn
# A slot that has used this many seconds lately is a long job's. Its threads get a low priority, so
# that a short job, and a master on the same machine, need not share the cores with all its workers.
_LONG_SECONDS, _LOW_PRIORITY = 1.0, 10
_THREADS_HAVE_PRIORITIES = sys.platform == "linux"  # elsewhere only a whole process has one


class Engine:
    """The worker's threads for arithmetic, which take turns: each kernel uses all its cores."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._settings = settings
        self._short = self._long = ThreadPoolExecutor(_MOST_TASKS, "kernel"), Turns()
        # Long jobs take turns only among themselves: the system makes them give way to short ones.
        if _THREADS_HAVE_PRIORITIES:
            self._long = ThreadPoolExecutor(_MOST_TASKS, "long kernel", _lower_priority), Turns()

    async def answer(
        self, kernel: Kernel, arrays: Mapping[str, Array], slot: SlotState, receive: Receive
    ) -> tuple[TaskStats, Array]:
        """Return a kernel's result. `receive` is that of the request, whose body has been read."""
        work = functools.partial(tasks.apply, kernel, arrays, slot.memo)
        if tasks.is_trivial(kernel, arrays):  # handing it to a thread would take longer
            answer = _timed(work, _UNSTOPPED, [])
        else:
            answer = await self.run(work, slot, receive)
        KERNEL_SECONDS.observe(answer[0].seconds)
        if random.random() < self._settings.slow_probability:  # straggle on purpose
            with suppress(TimeoutError):
                await asyncio.wait_for(receive(), self._settings.slow_seconds)
        return answer

    async def run(
        self, work: Callable[[PanelRunner], _Result], slot: SlotState, receive: Receive
    ) -> tuple[TaskStats, _Result]:
        """Return the result of `work`, or stop it and raise ClientDisconnect if the caller left."""
        is_long = slot.usage.lately(time.monotonic()) > _LONG_SECONDS
        threads, turns = self._long if is_long else self._short
        pauses: list[float] = []
        panels = PanelRunner(
            self._settings.threads,
            self._settings.memory_budget,
            pause=lambda: pauses.append(turns.offer(slot.usage)),
        )

        def in_turn() -> tuple[TaskStats, _Result]:
            with turns.taken(slot.usage):
                if panels.stop.is_set():
                    raise ClientDisconnect
                return _timed(work, panels, pauses)

        result = asyncio.wrap_future(threads.submit(in_turn))
        # uvicorn lets a handler run on after its client left. Once the request's body has been
        # read, `receive` returns only with that news.
        caller_left = asyncio.ensure_future(receive())
        try:
            either: list[asyncio.Future[Any]] = [result, caller_left]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if not result.done():
                ABANDONED.inc()
                raise ClientDisconnect
            return result.result()
        finally:
            panels.stop.set()
            result.cancel()
            caller_left.cancel()


def _lower_priority() -> None:
    with suppress(OSError):  # its priority is even lower already
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _LOW_PRIORITY)


def _timed(
    work: Callable[[PanelRunner], _Result], panels: PanelRunner, pauses: list[float]
) -> tuple[TaskStats, _Result]:
    wall, processor = time.perf_counter(), time.thread_time()
    result = work(panels)
    seconds = max(0.0, time.perf_counter() - wall - sum(pauses))
    return TaskStats(seconds=seconds, cpu_seconds=time.thread_time() - processor), result
