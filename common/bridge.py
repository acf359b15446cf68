"""Lets threads and the event loop wait for each other's work, and lets any thread stop a job."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_MEANWHILE_SECONDS = 0.25


class Stopped(Exception):
    """The thread's work is no longer wanted: its job was stopped, or its client has left."""


class Bridge:
    """Lets a job's or a download's thread run coroutines on the event loop, and be stopped."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._stop = threading.Event()
        self._waiting: concurrent.futures.Future[Any] | None = None

    def wait(
        self,
        work: Coroutine[Any, Any, _Result],
        meanwhile: Callable[[], None] | None = None,
        *,
        at_once: bool = False,
    ) -> _Result:
        """Run `work` on the event loop and return its result, or raise Stopped.

        While it lasts, `meanwhile` is called a few times a second, in this thread; the first time
        `at_once`, or after a pause.
        """
        if self._stop.is_set():
            work.close()
            raise Stopped
        self._waiting = waiting = asyncio.run_coroutine_threadsafe(work, self._loop)
        if self._stop.is_set():  # stop() may have come just before `_waiting` was set
            waiting.cancel()
        try:
            while meanwhile and (at_once or not _ends_within(waiting, _MEANWHILE_SECONDS)):
                at_once = False
                meanwhile()
            return waiting.result()
        except concurrent.futures.CancelledError:
            raise Stopped from None
        finally:
            waiting.cancel()  # in case `meanwhile` has failed
            self._waiting = None

    def start(self, work: Coroutine[Any, Any, None]) -> concurrent.futures.Future[None] | None:
        """Run `work` on the event loop without waiting for it, even after a stop."""
        if self._loop.is_closed():
            work.close()
            return None
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def raise_if_stopped(self) -> None:
        if self._stop.is_set():
            raise Stopped

    def stop(self) -> None:
        """Make the job's thread raise Stopped at its next chance. Any thread may call this."""
        self._stop.set()
        if waiting := self._waiting:
            waiting.cancel()


def _ends_within(future: concurrent.futures.Future[Any], seconds: float) -> bool:
    with suppress(TimeoutError):
        future.exception(seconds)
    return future.done()


async def in_daemon_thread(work: Callable[[], _Result]) -> _Result:
    """Return the result of long blocking work, run in a thread of its own.

    In asyncio's pool it would starve the routes, and hold up the master's exit.
    """
    result: concurrent.futures.Future[_Result] = concurrent.futures.Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)

    threading.Thread(target=run, name="share", daemon=True).start()
    return await asyncio.wrap_future(result)
