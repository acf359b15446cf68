"""The `/metrics` route, and the request timer that both services have."""

import functools
import time

from fastapi import Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Histogram, generate_latest
from starlette.types import ASGIApp, Receive, Scope, Send

SECONDS_BUCKETS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)

_REQUESTS = Histogram(
    "coded_als_request_seconds", "Time to serve a request.", ["route"], buckets=SECONDS_BUCKETS
)
_requests_to = functools.cache(_REQUESTS.labels)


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
