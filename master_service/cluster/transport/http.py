"""An httpx transport whose requests can be cancelled by the thousand.

httpx's own transport loses a pool slot now and then when a request is cancelled, and stalls for
good after a few hundred rounds. aiohttp's does not, so httpx runs on that.
"""

import socket
import struct
from collections.abc import AsyncIterator
from typing import Any

import aiohttp
import httpx
from aiohttp.connector import Connection
from httpx_aiohttp.transport import AiohttpResponseStream, AiohttpTransport, map_aiohttp_exceptions

from common.wire import PIECE_BYTES

_IDLE_SECONDS = 10  # before the kernel asks whether a silent connection still stands


def cancellable_transport() -> httpx.AsyncBaseTransport:
    """Return a transport without timeouts: a round's end or a probe's deadline ends a request."""
    session = aiohttp.ClientSession(
        connector=_AbortingConnector(limit=0, keepalive_timeout=30, socket_factory=_abrupt_socket),
        cookie_jar=aiohttp.DummyCookieJar(),
        read_bufsize=PIECE_BYTES,
    )
    return _BulkTransport(client=session, verify=False)  # plain HTTP: skip loading CAs


class _UncopiedStream(AiohttpResponseStream):
    """Yields a body's pieces as they arrived. The library would join and cut them, which copies."""

    async def __aiter__(self) -> AsyncIterator[bytes]:
        with map_aiohttp_exceptions():
            content = self._aiohttp_response.content
            while not content.at_eof():  # `iter_chunks` would never end on an empty body
                yield (await content.readchunk())[0]


class _BulkTransport(AiohttpTransport):
    """Reads responses without copying them."""

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        response = await super().handle_async_request(request)
        if isinstance(response.stream, AiohttpResponseStream):
            response.stream.__class__ = _UncopiedStream
        return response


class _AbortingConnector(aiohttp.TCPConnector):
    """Aborts connections with unsent bytes, which a frozen worker would never read."""

    async def connect(self, *arguments: Any, **options: Any) -> Connection:
        connection = await super().connect(*arguments, **options)
        transport = connection.transport

        def abort_if_unsent() -> None:
            if transport and transport.get_write_buffer_size():
                transport.abort()

        connection.add_callback(abort_if_unsent)
        return connection


def _abrupt_socket(address: aiohttp.AddrInfoType) -> socket.socket:
    """Return a socket that resets on closing, which leaves no unsent bytes or TIME_WAIT behind."""
    created = socket.socket(*address[:3])
    created.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    # Requests have no timeout, so only this finds a connection that a network fault left half open.
    created.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if hasattr(socket, "TCP_KEEPIDLE"):
        created.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _IDLE_SECONDS)
        created.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, _IDLE_SECONDS)
    return created
