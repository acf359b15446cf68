"""Runs kernels off the event loop, and gives them up when nobody waits for the answer."""

import asyncio
import random
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from starlette.requests import ClientDisconnect

from common.arrays import Array
from common.messages import Effort, Kernel
from worker_service import kernels
from worker_service.kernels.panels import Panels
from worker_service.settings import WorkerSettings


class Engine:
    def __init__(self, settings: WorkerSettings) -> None:
        self._settings = settings
        # One kernel at a time: each already uses all of the worker's threads.
        self._thread = ThreadPoolExecutor(1, "kernel")

    async def answer(
        self, kernel: Kernel, inputs: Mapping[str, Array], caller_left: asyncio.Future[Any]
    ) -> tuple[Effort, Array]:
        panels = Panels(self._settings.threads, self._settings.memory_budget)
        work = asyncio.wrap_future(self._thread.submit(_timed, kernel, inputs, panels))
        try:
            await asyncio.wait([work, caller_left], return_when=asyncio.FIRST_COMPLETED)
            if not work.done():
                raise ClientDisconnect
        finally:
            panels.stop.set()
            work.cancel()
        answer = work.result()
        if random.random() < self._settings.slow_probability:
            await asyncio.wait([caller_left], timeout=self._settings.slow_seconds)
        return answer


def _timed(kernel: Kernel, inputs: Mapping[str, Array], panels: Panels) -> tuple[Effort, Array]:
    wall, processor = time.perf_counter(), time.thread_time()
    result = kernels.apply(kernel, inputs, panels)
    effort = Effort(seconds=time.perf_counter() - wall, cpu_seconds=time.thread_time() - processor)
    return effort, result
