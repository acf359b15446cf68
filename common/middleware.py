"""What the services put around their routes: a path prefix, and metrics."""

import functools
import re
import time
from collections.abc import Awaitable

from prometheus_client import Counter, Histogram
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_PLAIN_PATH = re.compile(rb"((?:/[\w~-][\w.~-]*)+)/?")  # anything else could lead to another site
SECONDS_BUCKETS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)

_REQUESTS = Histogram(
    "coded_als_request_seconds", "Time to serve a request.", ["route"], buckets=SECONDS_BUCKETS
)
_RESPONSES = Counter("coded_als_responses", "Requests, by their answer.", ["route", "status"])
_requests_to, _responses_of = functools.cache(_REQUESTS.labels), functools.cache(_RESPONSES.labels)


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


class RequestTimer:
    """Middleware that records how long each request takes and how it is answered, by route."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status = time.perf_counter(), 500

        def noting(message: Message) -> Awaitable[None]:
            nonlocal status
            status = message.get("status", status)
            return send(message)

        try:
            await self._app(scope, receive, noting)
        finally:
            if scope["type"] == "http":
                # By the route's name, so that callers cannot make up labels.
                route = getattr(scope.get("route"), "name", None) or "other"
                _requests_to(route).observe(time.perf_counter() - started)
                _responses_of(route, status).inc()
