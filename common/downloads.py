"""Sends a file while it is being made, and stops making it when the client leaves or stalls."""

import asyncio
import io
from collections.abc import Callable
from typing import Any, BinaryIO, cast

from fastapi import Response
from starlette.types import Receive, Scope, Send

from common import bodies
from common.bridge import Bridge, Stopped, in_daemon_thread

Writer = Callable[[BinaryIO], None]
_CHUNK_BYTES = 1 << 18


class Download(Response):
    """A response whose body `write` makes, in a thread of its own.

    The status goes out with the first bytes, so an error before those is answered as usual. A later
    one breaks the connection, so that no client takes half a file for a whole one.
    """

    def __init__(self, name: str, write: Writer, size: int | None = None) -> None:
        kind = "text/csv" if name.endswith(".csv") else "application/octet-stream"
        super().__init__(None, 200, {"content-disposition": f'attachment; filename="{name}"'}, kind)
        del self.headers["content-length"]
        if size is not None:
            self.headers["content-length"] = str(size)
        self._write, self._has_started, self._is_abandoned = write, False, False

    def raise_if_abandoned(self, *_: object) -> None:
        """Raise Stopped if the client has left. A slow `write` should call this now and then."""
        if self._is_abandoned:
            raise Stopped

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        bridge = Bridge(asyncio.get_running_loop())

        async def pass_on(chunk: bytes, *, is_last: bool = False) -> None:
            if not self._has_started:
                self._has_started = True
                start = {"type": "http.response.start", "status": 200, "headers": self.raw_headers}
                await send(start)
            try:
                async with asyncio.timeout(bodies.STALLED_SECONDS):
                    await send(
                        {"type": "http.response.body", "body": chunk, "more_body": not is_last}
                    )
            except TimeoutError:
                self._is_abandoned = True
                raise Stopped from None

        async def stop_when_client_leaves() -> None:
            await disconnection(receive)
            self._is_abandoned = True
            bridge.stop()

        def write() -> None:
            sink = _Sink(lambda chunk: bridge.wait(pass_on(chunk)))
            self._write(cast(BinaryIO, sink))
            sink.flush()

        watch = asyncio.create_task(stop_when_client_leaves())
        try:
            await in_daemon_thread(write)
            await pass_on(b"", is_last=True)
        except Exception:
            if self._is_abandoned:  # a library may have wrapped the Stopped that ended `write`
                return
            raise
        finally:
            bridge.stop()
            watch.cancel()


async def disconnection(receive: Receive) -> None:
    """Return once the client has left. uvicorn lets a handler run on after that."""
    while (await receive())["type"] != "http.disconnect":
        pass


def size_of(write: Writer) -> int:
    """Return how many bytes `write` makes."""
    sink = _Sink(lambda _: None)
    write(cast(BinaryIO, sink))
    return sink.tell()


class _Sink:
    """A file that cannot seek, and hands on what is written in chunks of a useful size."""

    def __init__(self, take: Callable[[bytes], None]) -> None:
        self._take, self._size = take, 0
        self._held = bytearray()

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        self._size += len(view)
        for start in range(0, len(view), _CHUNK_BYTES):
            self._held += view[start : start + _CHUNK_BYTES]
            if len(self._held) >= _CHUNK_BYTES:
                self.flush()
        return len(view)

    def flush(self) -> None:
        chunk, self._held = bytes(self._held), bytearray()
        if chunk:
            self._take(chunk)

    def tell(self) -> int:
        return self._size

    def seek(self, *_: int) -> int:
        raise io.UnsupportedOperation("seek")
