"""The worker's routes as async calls."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Any

import aiohttp
import httpx
import numpy as np
from pydantic import SecretStr, ValidationError

from common import wire
from common.arrays import Array
from common.messages import Effort, Health, Heartbeat
from master_service.cluster.transport import cancellable_client

_SMALL_BODY = 1 << 17


class WorkerError(Exception):
    """A request failed, and it is not the master's fault."""


class Unreachable(WorkerError):
    pass


class Refused(WorkerError):
    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class WrongAnswer(WorkerError):
    pass


class Link:
    def __init__(self, token: SecretStr | None) -> None:
        headers = {"authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        self._http = cancellable_client(headers)

    async def close(self) -> None:
        await self._http.aclose()

    async def heartbeat(self, address: str, seats: Iterable[str]) -> Health:
        beat = Heartbeat(seats=list(seats)).model_dump()
        async with self._request("POST", f"{address}/v1/heartbeat", json=beat) as response:
            try:
                return Health.model_validate_json(await response.aread())
            except ValidationError:
                raise WrongAnswer("it does not answer like a coded-als worker") from None

    async def load(
        self, address: str, seat: str, name: str, version: int, share: wire.Frame
    ) -> None:
        target = f"{address}/v1/seats/{seat}/shares/{name}?version={version}"
        async with self._request("PUT", target, **_body(share)):
            pass

    async def drop(self, address: str, seat: str, name: str | None = None) -> None:
        path = f"/v1/seats/{seat}" + (f"/shares/{name}" if name else "")
        async with self._request("DELETE", address + path):
            pass

    async def compute(
        self, address: str, seat: str, task: wire.Frame, shape: tuple[int, ...]
    ) -> tuple[Effort, Array, int]:
        """The answer, which must have this shape, and its size on the wire."""
        most = 8 * shape[0] * shape[1] + wire.MAX_HEADER_BYTES
        target = f"{address}/v1/seats/{seat}/tasks"
        async with self._request("POST", target, **_body(task)) as response:
            size = int(response.headers.get("content-length", 0))
            if size > most:
                raise WrongAnswer(f"its answer has {size} bytes, too many for the shape {shape}")
            try:
                message, arrays = wire.decode(await wire.gather(response.aiter_raw(), size))
                effort, result = Effort.model_validate(message), arrays["result"]
            except httpx.ReadError:
                raise WrongAnswer("its answer was cut off") from None
            except (ValueError, KeyError) as error:
                raise WrongAnswer(
                    f"its answer is malformed: {str(error).splitlines()[0]}"
                ) from None
        if result.shape != shape:
            raise WrongAnswer(f"its answer has the shape {result.shape}, not {shape}")
        if result.dtype.kind != "f" or not np.isfinite(result).all():
            raise WrongAnswer("its answer holds what is not a finite number")
        return effort, result, size

    @asynccontextmanager
    async def _request(
        self, method: str, target: str, **options: Any
    ) -> AsyncIterator[httpx.Response]:
        try:
            async with self._http.stream(method, f"http://{target}", **options) as response:
                if not response.is_success:
                    await response.aread()
                    raise Refused(response.status_code, _detail(response))
                yield response
        except (httpx.HTTPError, aiohttp.ClientError, OSError) as error:
            raise Unreachable(str(error) or type(error).__name__) from None


def _body(frame: wire.Frame) -> dict[str, Any]:
    small = frame.size <= _SMALL_BODY and not frame.is_streamed
    headers = {"content-type": wire.MEDIA_TYPE, "content-length": str(frame.size)}
    return {"content": bytes(frame) if small else _stream(frame), "headers": headers}


async def _stream(frame: wire.Frame) -> AsyncIterator[bytes | memoryview]:
    """Each piece waits for the last to drain, so a frozen worker ties up only one."""
    pieces = frame.pieces()
    if not frame.is_streamed:
        for ready in pieces:
            yield ready
        return
    # Making a panel is arithmetic, which stays off the event loop.
    while (piece := await asyncio.to_thread(next, pieces, None)) is not None:
        yield piece


def _detail(response: httpx.Response) -> str:
    try:
        return str(response.json()["detail"])[:500]
    except (ValueError, KeyError, TypeError):
        return f"it answered with the status {response.status_code}"
