"""An httpx transport for large arrays, whose requests can be cancelled by the thousand.

httpx's own transport loses a pool slot now and then when a request is cancelled, and stalls for
good after a few hundred rounds. It and aiohttp also copy every byte of a response two or three
times. Here the kernel reads a request's arrays where they are, and writes a response's in place.

It speaks only as much HTTP/1.1 as workers do: every body has a Content-Length.
"""

import asyncio
import ipaddress
import socket
import struct
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from functools import partial

import httpx

from coded_als.loopback.sockets import stop_pacing

_Origin = tuple[str, int]
_MOST_HEAD_BYTES = 1 << 16
_KEEP_SECONDS = 30  # for an idle connection; workers keep theirs longer
_PROBE_SECONDS = 10  # before the kernel asks whether a silent connection still stands


class Body(httpx.AsyncByteStream):
    """A response's body, which is still on its way."""

    def __init__(
        self, connection: socket.socket, first: bytes, length: int, release: Callable[[], None]
    ) -> None:
        self.length, self._connection, self._first = length, connection, first
        self._release, self._is_read = release, False

    async def read_into(self, buffer: memoryview) -> None:
        """Fill a buffer of the body's length, or raise OSError."""
        loop, filled = asyncio.get_running_loop(), len(self._first)
        buffer[:filled] = self._first
        while filled < self.length:
            if not (count := await loop.sock_recv_into(self._connection, buffer[filled:])):
                raise ConnectionError("the connection was closed in mid-answer")
            filled += count
        self._is_read = True

    async def __aiter__(self) -> AsyncIterator[bytes]:
        await self.read_into(memoryview(whole := bytearray(self.length)))
        yield bytes(whole)

    async def aclose(self) -> None:
        (self._release if self._is_read else self._connection.close)()


class SocketTransport(httpx.AsyncBaseTransport):
    """Has no timeouts, since callers cancel their own requests. It raises OSError.

    A URL's host is an IP address. As in httpx's own, the extension `target` replaces its path.
    """

    def __init__(self) -> None:
        self._idle = defaultdict[_Origin, dict[socket.socket, asyncio.TimerHandle]](dict)

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        origin = request.url.raw_host.decode(), request.url.port or 80
        connection = self._reused(origin) or await _connect(origin)
        try:
            is_whole = await _send(connection, request)
            status, headers, first = await _read_head(connection)
            length = headers.get(b"content-length", b"0")
            if not length.isdigit() or len(first) > int(length):
                raise ConnectionError("its answer does not state its length")
        except BaseException:
            connection.close()
            raise
        is_kept = is_whole and headers.get(b"connection") != b"close"
        release = partial(self._keep, origin, connection) if is_kept else connection.close
        return httpx.Response(status, stream=Body(connection, first, int(length), release))

    async def aclose(self) -> None:
        for origin, idle in list(self._idle.items()):
            for connection in list(idle):
                self._drop(origin, connection)

    def _reused(self, origin: _Origin) -> socket.socket | None:
        """Return the connection that was used last, since its TCP window has shrunk the least."""
        while idle := self._idle.get(origin):
            connection, timer = idle.popitem()
            timer.cancel()
            if not _has_news(connection):
                return connection
            connection.close()
        return None

    def _keep(self, origin: _Origin, connection: socket.socket) -> None:
        timer = asyncio.get_running_loop().call_later(_KEEP_SECONDS, self._drop, origin, connection)
        self._idle[origin][connection] = timer

    def _drop(self, origin: _Origin, connection: socket.socket) -> None:
        self._idle[origin].pop(connection).cancel()
        connection.close()


async def _connect(origin: _Origin) -> socket.socket:
    """Return a socket that resets on closing, which leaves no unsent bytes or TIME_WAIT behind."""
    connection = socket.socket(socket.AF_INET6 if ":" in origin[0] else socket.AF_INET)
    try:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        # Requests have no timeout, so only this finds a connection that a fault left half open.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if hasattr(socket, "TCP_KEEPIDLE"):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _PROBE_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, _PROBE_SECONDS)
        if ipaddress.ip_address(origin[0]).is_loopback:
            stop_pacing(connection)
        await asyncio.get_running_loop().sock_connect(connection, origin)
    except BaseException:
        connection.close()
        raise
    return connection


async def _send(connection: socket.socket, request: httpx.Request) -> bool:
    """Send a request, and return whether all of it went. A refusal can come before its end."""
    send = partial(asyncio.get_running_loop().sock_sendall, connection)
    target = request.extensions.get("target") or request.url.raw_path
    lines = [b"%s %s HTTP/1.1" % (request.method.encode(), target)]
    head = b"\r\n".join([*lines, *map(b": ".join, request.headers.raw), b"", b""])
    if isinstance(request.stream, httpx.ByteStream):
        await send(head + request.content)
        return True
    assert isinstance(request.stream, httpx.AsyncByteStream)
    await send(head)
    async for chunk in request.stream:
        if _has_news(connection):
            return False
        await send(chunk)
        await asyncio.sleep(0)  # a quick reader must not keep the event loop to itself
    return True


async def _read_head(connection: socket.socket) -> tuple[int, dict[bytes, bytes], bytes]:
    """Return a response's status, its headers in lower case, and as much of its body as came."""
    received, loop = b"", asyncio.get_running_loop()
    while b"\r\n\r\n" not in received and len(received) < _MOST_HEAD_BYTES:
        if not (more := await loop.sock_recv(connection, _MOST_HEAD_BYTES)):
            raise ConnectionError("it closed the connection without an answer")
        received += more
    head, end, first = received.partition(b"\r\n\r\n")
    if not (end and head.startswith(b"HTTP/1.") and head[9:12].isdigit()):
        raise ConnectionError("its answer is not HTTP")
    fields = (line.partition(b":") for line in head.lower().split(b"\r\n")[1:])
    return int(head[9:12]), {name: value.strip() for name, _, value in fields}, first


def _has_news(connection: socket.socket) -> bool:
    """Return whether the other side has sent something, or has closed the connection."""
    try:
        connection.recv(1, socket.MSG_PEEK)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
