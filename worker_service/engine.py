"""Runs kernels off the event loop, and gives them up when nobody waits for the answer."""

import asyncio
import functools
import random
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from coded_als.internal.arrays import Array
from common.messages import Effort, Kernel
from worker_service import kernels
from worker_service.kernels.runner import PanelRunner
from worker_service.metrics import ABANDONED, KERNEL_SECONDS
from worker_service.settings import WorkerSettings

_Result = TypeVar("_Result")
_UNSTOPPED = PanelRunner()


class Engine:
    """The worker's one thread for arithmetic, and its queue."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._settings = settings
        # One kernel at a time: each already uses all of the worker's threads.
        self._thread = ThreadPoolExecutor(1, "kernel")

    async def answer(
        self, kernel: Kernel, inputs: Mapping[str, Array], memo: kernels.Memo, receive: Receive
    ) -> tuple[Effort, Array]:
        """Return a kernel's result. `receive` is that of the request, whose body has been read."""
        work = functools.partial(_timed, kernel, inputs, memo)
        if kernels.is_trivial(kernel, inputs):  # handing it to a thread would take longer
            answer = work(_UNSTOPPED)
        else:
            answer = await self.run(work, receive)
        if random.random() < self._settings.slow_probability:
            with suppress(TimeoutError):
                await asyncio.wait_for(receive(), self._settings.slow_seconds)
        return answer

    async def run(self, work: Callable[[PanelRunner], _Result], receive: Receive) -> _Result:
        """Return the result of `work`, or stop it and raise ClientDisconnect if the caller left."""
        panels = PanelRunner(self._settings.threads, self._settings.memory_budget)
        result = asyncio.wrap_future(self._thread.submit(work, panels))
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


def _timed(
    kernel: Kernel, inputs: Mapping[str, Array], memo: kernels.Memo, panels: PanelRunner
) -> tuple[Effort, Array]:
    wall, processor = time.perf_counter(), time.thread_time()
    result = kernels.apply(kernel, inputs, memo, panels)
    effort = Effort(seconds=time.perf_counter() - wall, cpu_seconds=time.thread_time() - processor)
    KERNEL_SECONDS.observe(effort.seconds)
    return effort, result
