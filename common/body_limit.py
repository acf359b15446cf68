"""Bounds the size of request bodies that are read into memory."""

import re

from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from coded_als.base.errors import describe_bytes

MOST_JSON_BYTES = 32 << 20


class BodyLimit:
    """Middleware that refuses a large body with a problem document.

    Starlette's own limit would answer in plain text.
    """

    def __init__(self, app: ASGIApp, streaming: str) -> None:
        """Limit all paths but those that match `streaming`, whose routes set their own limit."""
        self._app, self._streaming = app, re.compile(streaming)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        received = 0

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > MOST_JSON_BYTES:
                raise HTTPException(
                    413, f"the body may be {describe_bytes(MOST_JSON_BYTES)} at most"
                )
            return message

        is_bounded = scope["type"] == "http" and not self._streaming.fullmatch(scope["path"])
        await self._app(scope, counted if is_bounded else receive, send)
