"""The worker's routes as async calls."""

import asyncio
import functools
import json
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

import httpx
import numpy as np
from pydantic import SecretStr, ValidationError

from coded_als.base.arrays import Array, is_finite
from coded_als.base.buffers import Buffers
from common import wire
from common.messages import Health, Heartbeat, MissingShards, TaskStats
from master_service.cluster.faults import LacksShards, OutOfFiles, Refused, Unreachable, WrongAnswer
from master_service.cluster.transport import Body, SocketTransport

_Kept = tuple[str, str] | None  # the dataset and key under which a share outlives its slot
_HEARTBEAT = "/v1/heartbeat"
_FRESH = Buffers(keeps=False)


class Link:
    """The master's one HTTP client for all workers. A worker's fault raises WorkerError."""

    def __init__(self, token: SecretStr | None) -> None:
        self._headers = {"authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        # No httpx.Client: its cookies, redirects and hooks would take a tenth of a small round.
        self._http = SocketTransport()
        # Probes have their own pool, or one could take the warm connection that a task needs.
        self._probes = SocketTransport()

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
        self, address: str, slot: str, task: wire.Frame, shape: tuple[int, ...], buffers: Buffers
    ) -> tuple[TaskStats, Array, int]:
        """Run a task. Return its stats, its result of this shape, and the answer's bytes."""
        target = f"{address}/v1/slots/{slot}/tasks"
        answer = await self._request("POST", target, task, 8 * shape[0] * shape[1], buffers)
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
        self,
        method: str,
        target: str,
        body: bytes | wire.Frame,
        array_bytes: int = 0,
        buffers: Buffers = _FRESH,
    ) -> memoryview:
        """Return the response's body. One with more than `array_bytes` of arrays is refused."""
        own_faults: list[Exception] = []
        try:
            request = self._build(method, target, body, own_faults)
            http = self._probes if target.endswith(_HEARTBEAT) else self._http
            response = await http.handle_async_request(request)
            try:
                answer = await _read(response, array_bytes + wire.MAX_HEADER_BYTES, buffers)
            finally:
                await response.aclose()
        except OSError as error:
            if own_faults:  # such as a full disk, which is not the worker's fault
                raise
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


async def _read(response: httpx.Response, most_bytes: int, buffers: Buffers) -> memoryview:
    body = response.stream
    assert isinstance(body, Body)
    if body.length > most_bytes:
        raise WrongAnswer(f"its answer of {body.length} bytes is too long")
    # Headers differ in length. Rounding up gives all answers of one shape buffers of one size.
    room = body.length if body.length < 1 << 20 else body.length + -body.length % (1 << 16)
    answer = buffers.empty((room,), np.uint8)[: body.length].data
    try:
        await body.read_into(answer)
    except OSError:
        raise WrongAnswer("its answer was cut off") from None
    return answer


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
        frame.on_sent()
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
