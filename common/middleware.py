"""What both services put around their routes: a path prefix, and metrics."""

import functools
import re
import time

from fastapi import Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Histogram, generate_latest
from starlette.types import ASGIApp, Receive, Scope, Send

_PLAIN_PATH = re.compile(rb"((?:/[\w~-][\w.~-]*)+)/?")  # anything else could lead to another site
SECONDS_BUCKETS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)

_REQUESTS = Histogram(
    "coded_als_request_seconds", "Time to serve a request.", ["route"], buckets=SECONDS_BUCKETS
)
_requests_to = functools.cache(_REQUESTS.labels)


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


def metrics() -> Response:
    """Return this service's metrics in Prometheus' text format."""
    return Response(generate_latest(), media_type=CONTENT_TYPE_PLAIN_0_0_4)


class RequestTimer:
    """Middleware that records how long each request takes, by route."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()
        try:
            await self._app(scope, receive, send)
        finally:
            if scope["type"] == "http":
                # By the route's name, so that callers cannot make up labels.
                _requests_to(getattr(scope.get("route"), "name", None) or "other").observe(
                    time.perf_counter() - started
                )
