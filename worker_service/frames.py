"""Frames of arrays as the bodies of requests and responses."""

from collections.abc import Mapping
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.types import Receive, Scope, Send

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from common import wire
from worker_service.metrics import BYTES_RECEIVED, BYTES_SENT
from worker_service.shares import ShareStore

FRAME_CONTENT = {"content": {wire.MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}}}


async def read_frame(
    request: Request, store: ShareStore
) -> tuple[Mapping[str, Any], dict[str, Array]]:
    """Return the message and the arrays of a request's body, if the budget has room for it."""
    length = request.headers.get("content-length")
    if length is None:
        raise Problem("a frame of arrays needs a Content-Length header")
    try:
        with store.room_for(int(length)):
            body = await wire.gather(request.stream(), int(length))
        BYTES_RECEIVED.inc(len(body))
        return wire.decode(body)
    except wire.WireError as error:
        raise Problem(str(error)) from None


class BareRoute(APIRoute):
    """A route whose endpoint takes the request and returns a response.

    FastAPI still routes and documents it, but its dependency machinery, which costs more than a
    small task does, is left out.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.app = self._serve

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = await self.endpoint(Request(scope, receive))
        await response(scope, receive, send)


class FrameResponse(Response):
    """Sends a frame in chunks, without copying its arrays."""

    media_type = wire.MEDIA_TYPE

    def __init__(self, frame: wire.Frame) -> None:
        super().__init__(headers={"content-length": str(frame.size)})
        self._frame = frame
        BYTES_SENT.inc(frame.size)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        *chunks, last = [bytes(self._frame)] if self._frame.is_small else self._frame.chunks()
        for chunk in chunks:
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body", "body": last})
