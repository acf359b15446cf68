"""Builds and runs a FastAPI application the same way for all services."""

import socket
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import uvicorn
from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse, PlainTextResponse
from fastapi.routing import APIRoute
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, REGISTRY, CollectorRegistry, generate_latest
from starlette.middleware import Middleware

from coded_als.base.errors import Problem
from common import bodies
from common.access import Access
from common.bodies import BoundedRoute
from common.logs import log
from common.middleware import ForwardedPrefix, RequestTimer
from common.problems import MEDIA_TYPE, ProblemDocument, answer_with_problems
from common.settings import PREFIX, ServiceSettings
from common.shortcut import Shortcut

# Far longer than any client keeps an idle connection, so that the two never race to close it.
_KEEP_ALIVE_SECONDS = 120
# uvicorn replaces a replica's process that is silent for this long. Its default of 5 seconds could
# pass while a sound process loads its libraries on a busy machine.
_HUNG_SECONDS = 30
_IDS = {
    "models": "A model's name or id.",
    "datasets": "A dataset's name or id.",
    "jobs": "A job's id.",
}


def create_service(
    title: str, settings: ServiceSettings, registry: CollectorRegistry = REGISTRY, **options: Any
) -> FastAPI:
    """Return an app with the access checks, limits, error handling and metrics of a service.

    `options` go to FastAPI. The app's routers must have the `route_class` BoundedRoute.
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
    app.add_middleware(ForwardedPrefix)  # innermost: the other two see the path without prefix
    app.add_middleware(Access, settings)
    app.add_middleware(RequestTimer)

    @app.get("/metrics", response_class=PlainTextResponse, tags=["cluster"])
    def metrics() -> Response:
        """Return this service's metrics in Prometheus' text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return app


def add_routes(app: FastAPI, settings: ServiceSettings, *routers: APIRouter) -> None:
    """Add routes that users call. They refuse unknown query parameters."""
    for router in routers:
        app.include_router(router, dependencies=[Depends(_refuse_unknown_parameters)])
    routes = [route for router in routers for route in router.routes if isinstance(route, APIRoute)]
    # `with_shortcut` marks an endpoint with its `body_type`.
    marked = [route for route in routes if hasattr(route.endpoint, "body_type")]
    app.user_middleware.append(Middleware(Shortcut, marked))  # innermost, behind the access check
    _complete_document(app, has_token=bool(settings.tokens))


def add_docs(app: FastAPI, icon: str = "data:,") -> None:
    """Add the page /docs, which loads nothing from elsewhere."""

    @app.get("/docs", include_in_schema=False)
    async def docs() -> HTMLResponse:
        return get_swagger_ui_html(
            title=app.title,
            openapi_url="openapi.json",
            swagger_js_url="static/swagger/swagger-ui-bundle.js",
            swagger_css_url="static/swagger/swagger-ui.css",
            swagger_favicon_url=icon,
            swagger_ui_parameters={"validatorUrl": None},
        )

    # fastapi_offline is installed only for its copy of Swagger UI.
    app.mount("/static/swagger", StaticFiles(packages=[("fastapi_offline", "static")]))


def _complete_document(app: FastAPI, *, has_token: bool) -> None:
    """Add to the OpenAPI document what all routes share: the `id` in paths, and any token.

    The token's check is middleware, which FastAPI cannot see.
    """
    describe = app.openapi

    def openapi() -> dict[str, Any]:
        document = describe()
        for path, methods in document["paths"].items():
            for parameter in (p for route in methods.values() for p in route.get("parameters", ())):
                if parameter["in"] == "path":
                    parameter["description"] = _IDS[path.split("/")[2]]
        if has_token:
            document["security"] = [{"token": []}]
            schemes = {"token": {"type": "http", "scheme": "bearer"}}
            document["components"]["securitySchemes"] = schemes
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


def server_config(
    app: FastAPI | Callable[[], FastAPI], settings: ServiceSettings
) -> uvicorn.Config:
    """Return uvicorn's options for a service, given its app or a function that makes the app."""
    return uvicorn.Config(
        app,
        factory=not isinstance(app, FastAPI),
        workers=1,  # whatever WEB_CONCURRENCY says
        loop="uvloop",
        http="httptools",
        ws="none",
        lifespan="on",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_lame_duck=settings.lame_duck_seconds,
        timeout_graceful_shutdown=settings.grace_seconds,
        timeout_worker_healthcheck=_HUNG_SECONDS,
    )


def serve(app: FastAPI, settings: ServiceSettings) -> None:
    """Run the app in this process, until the process is told to stop."""
    listener = listen(settings)
    announce(app.title, settings, listener)
    uvicorn.Server(server_config(app, settings)).run([listener])


def announce(title: str, settings: ServiceSettings, listener: socket.socket) -> None:
    """Log where the service can be reached, and warn if strangers could use it."""
    host, port = listener.getsockname()[:2]
    log.info("%s listens on %s port %s", title, host, port)
    if (address := settings.public_host) is None:
        return
    port = settings.published_at.rpartition(":")[2] if settings.published_at else port
    if settings.is_open_to_strangers:
        log.warning("anyone who can reach this port can use it: set %s", settings.token_variable)
    if settings.has_dashboard and port:
        name = f"[{address}]" if address.version == 6 else address
        host = "localhost" if address.is_unspecified else name
        log.info("the dashboard is at http://%s:%s", host, port)


def listen(settings: ServiceSettings, *, reuse_port: bool = False) -> socket.socket:
    """Return the service's listening socket, or exit with the cause."""
    try:
        if settings.listen_fd is not None:
            listener = socket.socket(fileno=settings.listen_fd)
        else:
            listener = socket.create_server(
                (settings.host, settings.port),
                family=socket.AF_INET6 if ":" in settings.host else socket.AF_INET,
                dualstack_ipv6=settings.host == "::" and socket.has_dualstack_ipv6(),
                reuse_port=reuse_port,
            )
    except OSError as error:
        sys.exit(f"error: cannot listen: {error.strerror}; set {PREFIX}HOST or {PREFIX}PORT")
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # drops a client that never reads its answer
        milliseconds = int(1000 * bodies.STALLED_SECONDS)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
    return listener
