"""The worker's routes as async calls, whose requests can be cancelled by the thousand.

httpx's own transport loses a pool slot now and then when a request is cancelled, and stalls for
good after a few hundred rounds. aiohttp's client does not, so httpx runs on that.
"""

import asyncio
import functools
import json
import socket
import struct
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

import aiohttp
import httpx
import yarl
from pydantic import SecretStr, ValidationError

from coded_als.base.arrays import Array, is_finite
from common import wire
from common.messages import Health, Heartbeat, MissingShards, TaskStats
from common.wire import CHUNK_BYTES
from master_service.cluster.faults import LacksShards, OutOfFiles, Refused, Unreachable, WrongAnswer

_Kept = tuple[str, str] | None  # the dataset and key under which a share outlives its slot
_HEARTBEAT = "/v1/heartbeat"
_IDLE_SECONDS = 10  # before the kernel asks whether a silent connection still stands


class Link:
    """The master's one HTTP client for all workers. A worker's fault raises WorkerError."""

    def __init__(self, token: SecretStr | None) -> None:
        self._headers = {"authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        # No httpx.Client: its cookies, redirects and hooks would take a tenth of a small round.
        self._http = CancellableTransport()
        # Probes have their own pool, or one could take the warm connection that a task needs.
        self._probes = CancellableTransport()

    async def close(self) -> None:
        await self._http.aclose()
        await self._probes.aclose()

    async def heartbeat(self, address: str, beat: Heartbeat) -> Health:
        answer = await self._request("POST", address + _HEARTBEAT, beat.model_dump_json().encode())
        try:
            return Health.model_validate_json(bytes(answer))
        except ValidationError:
            raise WrongAnswer("it does not answer like a coded-als worker") from None

    async def load(
        self, address: str, slot: str, name: str, version: int, share: wire.Frame, keep: _Kept
    ) -> None:
        """Send a share. With `keep`, it outlives the slot under that dataset and key."""
        target = f"{address}/v1/slots/{slot}/shares/{name}?version={version}"
        await self._request("PUT", target + (f"&keep={'/'.join(keep)}" if keep else ""), share)

    async def add_panel(
        self, address: str, slot: str, name: str, index: int, panel: wire.Frame, keep: _Kept
    ) -> None:
        target = f"{address}/v1/slots/{slot}/shares/{name}/panels/{index}"
        await self._request("PUT", target + (f"?keep={'/'.join(keep)}" if keep else ""), panel)

    async def take_over(self, address: str, slot: str, name: str, dataset: str, key: str) -> bool:
        """Give a slot a kept share, and return whether the worker had it."""
        target = f"{address}/v1/datasets/{dataset}/shares/{key}/slots?slot={slot}&name={name}"
        try:
            await self._request("POST", target, b"")
        except Refused as refusal:
            if refusal.status != 404:
                raise
            return False
        return True

    async def drop_dataset(self, address: str, dataset: str) -> None:
        await self._request("DELETE", f"{address}/v1/datasets/{dataset}", b"")

    async def load_shard(self, address: str, slot: str, half_step: int, shard: wire.Frame) -> None:
        await self._request("PUT", f"{address}/v1/slots/{slot}/shards?half_step={half_step}", shard)

    async def drop(self, address: str, slot: str, name: str | None = None) -> None:
        path = f"/v1/slots/{slot}" + (f"/shares/{name}" if name else "")
        await self._request("DELETE", address + path, b"")

    async def compute(
        self, address: str, slot: str, task: wire.Frame, shape: tuple[int, ...]
    ) -> tuple[TaskStats, Array, int]:
        """Run a task. Return its stats, its result of this shape, and the answer's bytes."""
        target = f"{address}/v1/slots/{slot}/tasks"
        answer = await self._request("POST", target, task, 8 * shape[0] * shape[1])
        try:
            message, arrays = wire.decode(answer)
            stats, result = TaskStats.model_validate(message), arrays["result"]
        except (ValueError, KeyError) as error:
            raise WrongAnswer(f"its answer is malformed: {str(error).splitlines()[0]}") from None
        if result.shape != shape:
            raise WrongAnswer(f"its answer has the shape {result.shape}, not {shape}")
        if result.dtype.kind != "f" or not is_finite(result):
            raise WrongAnswer("its answer holds what is not a finite number")
        return stats, result, len(answer)

    async def _request(
        self, method: str, target: str, body: bytes | wire.Frame, array_bytes: int = 0
    ) -> memoryview:
        """Return the response's body. One with more than `array_bytes` of arrays is refused."""
        own_faults: list[Exception] = []
        try:
            request = self._build(method, target, body, own_faults)
            http = self._probes if target.endswith(_HEARTBEAT) else self._http
            response = await http.handle_async_request(request)
            try:
                length = response.headers.get("content-length", "0")
                if int(length) > array_bytes + wire.MAX_HEADER_BYTES:
                    raise WrongAnswer(f"its answer of {length} bytes is too long")
                answer = await wire.gather(response.aiter_raw(), int(length))
            except (aiohttp.ClientPayloadError, wire.WireError):
                raise WrongAnswer("its answer was cut off") from None
            finally:
                await response.aclose()
        except (aiohttp.ClientError, OSError) as error:
            if own_faults:  # aiohttp reports them as a broken connection
                raise own_faults[0] from None
            if OutOfFiles.caused(error):
                raise OutOfFiles from None
            raise Unreachable(str(error) or type(error).__name__) from None
        if response.status_code == 424:
            with suppress(ValidationError):
                raise LacksShards(MissingShards.model_validate_json(bytes(answer)))
        if not response.is_success:
            raise Refused(response.status_code, _detail(response.status_code, bytes(answer)))
        return answer

    def _build(
        self, method: str, target: str, body: bytes | wire.Frame, own_faults: list[Exception]
    ) -> httpx.Request:
        content: Any  # httpx takes memoryviews too, though its types do not say so
        if isinstance(body, bytes):
            kind, size, content = "application/json", len(body), body
        else:
            kind, size = wire.MEDIA_TYPE, body.size
            content = bytes(body) if body.is_small else _stream(body, own_faults)
        headers = {"content-type": kind, "content-length": str(size), **self._headers}
        # httpx parses a URL more slowly than it sends a small request, so the path goes unparsed.
        address, _, path = target.partition("/")
        return httpx.Request(
            method,
            _origin(address),
            headers=headers,
            content=content,
            extensions={"target": f"/{path}".encode()},
        )


@functools.lru_cache(4096)
def _origin(address: str) -> httpx.URL:
    return httpx.URL(f"http://{address}")


async def _stream(
    frame: wire.Frame, own_faults: list[Exception]
) -> AsyncIterator[bytes | memoryview]:
    """Yield a frame in chunks, so that a frozen worker ties up only one chunk.

    An error in making a chunk is the master's own, and is also appended to `own_faults`.
    """
    chunks = frame.chunks()
    if not frame.is_streamed:
        for ready in chunks:
            yield ready
        return
    try:
        # Making a panel is arithmetic, which stays off the event loop.
        while (chunk := await asyncio.to_thread(next, chunks, None)) is not None:
            yield chunk
    except Exception as error:
        own_faults.append(error)
        raise


def _detail(status: int, body: bytes) -> str:
    try:
        return str(json.loads(body)["detail"])[:500]
    except (ValueError, KeyError, TypeError):
        return f"it answered with the status {status}"


class CancellableTransport(httpx.AsyncBaseTransport):
    """An httpx transport on aiohttp, with no timeouts: callers cancel their own requests.

    It raises aiohttp's errors. As in httpx's own, the extension `target` replaces the URL's path.
    """

    def __init__(self) -> None:
        self._session = aiohttp.ClientSession(
            connector=_Connector(limit=0, keepalive_timeout=30, socket_factory=_abrupt_socket),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("user-agent", "accept", "accept-encoding", "content-type"),
            timeout=aiohttp.ClientTimeout(),
            auto_decompress=False,
            read_bufsize=CHUNK_BYTES,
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
    """Yields a response's chunks as they arrived, since joining or cutting them would copy."""

    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response = response

    async def __aiter__(self) -> AsyncIterator[bytes]:
        content = self._response.content
        while not content.at_eof():  # `iter_chunks` would never end on an empty body
            yield (await content.readchunk())[0]

    async def aclose(self) -> None:
        self._response.release()
        await self._response.wait_for_close()


class _Connector(aiohttp.TCPConnector):
    """Reuses the most recent connection, and aborts any that is released with unsent bytes."""

    async def connect(self, request: Any, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        # aiohttp would take the one longest idle, whose TCP window has shrunk to that of a new one.
        # Its queue of idle connections is private. If that has changed, aiohttp's own order stands.
        with suppress(AttributeError, TypeError):
            self._conns.get(request.connection_key).rotate(1)  # type: ignore[union-attr]
        connection = await super().connect(request, *arguments, **options)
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
