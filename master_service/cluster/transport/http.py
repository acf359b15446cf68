"""An httpx transport whose requests can be cancelled by the thousand.

httpx's own transport loses a pool slot now and then when a request is cancelled, and stalls for
good after a few hundred rounds. aiohttp's client does not, so httpx runs on that.
"""

import socket
import struct
from collections.abc import AsyncIterator
from typing import Any

import aiohttp
import httpx
import yarl
from aiohttp.connector import Connection

from common.wire import PIECE_BYTES

_IDLE_SECONDS = 10  # before the kernel asks whether a silent connection still stands


class CancellableTransport(httpx.AsyncBaseTransport):
    """Has no timeouts: a round's end or a probe's deadline ends a request.

    It raises aiohttp's errors. As in httpx's own, the extension `target` replaces the URL's path.
    """

    def __init__(self) -> None:
        self._session = aiohttp.ClientSession(
            connector=_AbortingConnector(
                limit=0, keepalive_timeout=30, socket_factory=_abrupt_socket
            ),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("user-agent", "accept", "accept-encoding", "content-type"),
            timeout=aiohttp.ClientTimeout(),
            auto_decompress=False,
            read_bufsize=PIECE_BYTES,
        )

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        target = request.extensions.get("target") or request.url.raw_path
        is_whole = isinstance(request.stream, httpx.ByteStream)
        response = await self._session.request(
            request.method,
            yarl.URL(f"http://{(request.url.netloc + target).decode()}", encoded=True),
            headers=request.headers.multi_items(),
            data=request.content or None if is_whole else request.stream,
            allow_redirects=False,
        )
        return httpx.Response(response.status, headers=response.raw_headers, stream=_Body(response))

    async def aclose(self) -> None:
        await self._session.close()


class _Body(httpx.AsyncByteStream):
    """Yields a response's pieces as they arrived, since joining or cutting them would copy."""

    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response = response

    async def __aiter__(self) -> AsyncIterator[bytes]:
        content = self._response.content
        while not content.at_eof():  # `iter_chunks` would never end on an empty body
            yield (await content.readchunk())[0]

    async def aclose(self) -> None:
        self._response.release()
        await self._response.wait_for_close()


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
