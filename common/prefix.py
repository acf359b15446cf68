"""Lets a service be reached under a path prefix, which a proxy strips and names in a header."""

import re

from starlette.types import ASGIApp, Receive, Scope, Send

_PLAIN_PATH = re.compile(rb"((?:/[\w~-][\w.~-]*)+)/?")  # anything else could lead to another site


class ForwardedPrefix:
    """Middleware that makes `X-Forwarded-Prefix` the root of the addresses in responses."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        given = dict(scope.get("headers", ())).get(b"x-forwarded-prefix")
        if given and (plain := _PLAIN_PATH.fullmatch(given)):
            scope["root_path"] = plain[1].decode()
            scope["path"] = scope["root_path"] + scope["path"]
        await self._app(scope, receive, send)
