"""Builds and runs a FastAPI application the same way for all services."""

import asyncio
import socket
import sys
import time
from importlib.metadata import version
from typing import Any

import uvicorn
from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.responses import PlainTextResponse
from fastapi.routing import APIRoute
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, REGISTRY, CollectorRegistry, generate_latest
from starlette.middleware import Middleware

from coded_als.base.errors import Problem
from common import bodies
from common.access import Access
from common.bodies import BoundedRoute
from common.logs import log, set_up_logs
from common.middleware import ForwardedPrefix, RequestTimer
from common.problems import MEDIA_TYPE, ProblemDocument, answer_with_problems
from common.settings import PREFIX, ServiceSettings
from common.shortcut import Shortcut

# Far longer than any client keeps an idle connection, so that the two never race to close it.
_KEEP_ALIVE_SECONDS = 120


def create_service(
    title: str, settings: ServiceSettings, registry: CollectorRegistry = REGISTRY, **options: Any
) -> FastAPI:
    """Return an app with the access checks, limits, error handling and metrics of a service.

    `options` go to FastAPI. Its routers must have the `route_class` BoundedRoute.
    """
    problem = {"content": {MEDIA_TYPE: {"schema": ProblemDocument.model_json_schema()}}}
    app = FastAPI(
        title=title,
        version=version("coded-als"),
        responses={"4XX": {"description": "`detail` names the cause and the way out.", **problem}},
        docs_url=None,  # it would load from the internet
        redoc_url=None,
        telemetry={"tracing": False, "metrics": False, "logs": False},
        **options,
    )
    app.router.route_class = BoundedRoute
    answer_with_problems(app)
    app.add_middleware(ForwardedPrefix)  # inside the other two, so that they see the plain path
    app.add_middleware(Access, settings)
    app.add_middleware(RequestTimer)

    @app.get("/metrics", response_class=PlainTextResponse, tags=["cluster"])
    def metrics() -> Response:
        """Return this service's metrics in Prometheus' text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return app


def add_routes(app: FastAPI, settings: ServiceSettings, *routers: APIRouter) -> None:
    """Add routes that users call. They refuse unknown parameters, and declare any token."""
    for router in routers:
        app.include_router(router, dependencies=[Depends(_refuse_unknown_parameters)])
    routes = [route for router in routers for route in router.routes if isinstance(route, APIRoute)]
    # `with_shortcut` marks an endpoint with its `body_type`.
    marked = [route for route in routes if hasattr(route.endpoint, "body_type")]
    app.user_middleware.append(Middleware(Shortcut, marked))  # innermost, behind the access check
    if settings.tokens:
        _describe_token(app)


def _describe_token(app: FastAPI) -> None:
    """Declare the bearer token in the OpenAPI document, so that /docs offers to send it.

    The check itself is middleware, which FastAPI cannot see.
    """
    describe = app.openapi

    def openapi() -> dict[str, Any]:
        document = describe()
        document["security"] = [{"token": []}]
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return document

    app.openapi = openapi  # type: ignore[method-assign]


async def _refuse_unknown_parameters(request: Request) -> None:
    if not request.scope["query_string"] or not request.scope["path"].startswith("/v1/"):
        return
    known = [
        name
        for parameter in request.scope["route"].dependant.query_params
        for name in getattr(parameter.field_info.annotation, "model_fields", [parameter.alias])
    ]
    for name in request.query_params:
        if name not in known:
            takes = ", ".join(known) or "none"
            raise Problem(f"unknown query parameter {name[:40]!r}; this route takes {takes}")


def serve(app: FastAPI, settings: ServiceSettings) -> None:
    """Run the app until the process is told to stop."""
    set_up_logs(settings.log_level, as_json=settings.log_format == "json")
    listener = listen(settings)
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # or a client that never reads would keep its answer
        milliseconds = int(1000 * bodies.STALLED_SECONDS)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
    _announce(app, settings, *listener.getsockname()[:2])
    config = uvicorn.Config(
        app,
        loop="uvloop",
        http="httptools",
        ws="none",
        lifespan="on",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=settings.stop_seconds[1],
    )
    _Server(config, settings.stop_seconds[0]).run([listener])


class _Server(uvicorn.Server):
    """A server that, before it stops, sends `Connection: close` with each remaining answer.

    Closing an idle connection itself would drop a request that is just on its way.
    """

    def __init__(self, config: uvicorn.Config, seconds: float) -> None:
        super().__init__(config)
        self._seconds = seconds

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        state, deadline = self.server_state, time.monotonic() + self._seconds
        state.default_headers = [*state.default_headers, (b"connection", b"close")]
        while state.connections and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        await super().shutdown(sockets)


def _announce(app: FastAPI, settings: ServiceSettings, host: str, port: int | str) -> None:
    """Log where the service can be reached, and warn if strangers could use it."""
    log.info("%s listens on %s port %s", app.title, host, port)
    if (address := settings.public_host) is None:
        return
    port = settings.published_at.rpartition(":")[2] if settings.published_at else port
    if settings.is_open_to_strangers:
        log.warning("anyone who can reach this port can use it: set %s", settings.token_variable)
    if settings.has_dashboard and port:
        name = f"[{address}]" if address.version == 6 else address
        log.info(
            "the dashboard is at http://%s:%s",
            "localhost" if address.is_unspecified else name,
            port,
        )


def listen(settings: ServiceSettings, *, reuse_port: bool = False) -> socket.socket:
    if settings.listen_fd is not None:
        return socket.socket(fileno=settings.listen_fd)
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        takes_both = settings.host == "::" and socket.has_dualstack_ipv6()
        address = settings.host, settings.port
        return socket.create_server(
            address, family=family, dualstack_ipv6=takes_both, reuse_port=reuse_port
        )
    except OSError as error:
        sys.exit(f"error: cannot listen: {error.strerror}; set {PREFIX}HOST or {PREFIX}PORT")
