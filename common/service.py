"""Builds and runs a FastAPI application the same way for both services."""

import ipaddress
import socket
import sys
from importlib.metadata import version
from typing import Any

import uvicorn
from fastapi import FastAPI
from fastapi.responses import PlainTextResponse

from common import bodies
from common.access import Access
from common.bodies import BoundedRoute
from common.logs import log, set_up_logs
from common.middleware import ForwardedPrefix, RequestTimer, metrics
from common.problems import MEDIA_TYPE, ProblemDocument, answer_with_problems
from common.settings import PREFIX, ServiceSettings

# Far longer than any client keeps an idle connection, so that the two never race to close it.
_KEEP_ALIVE_SECONDS = 120


def create_service(title: str, settings: ServiceSettings, **options: Any) -> FastAPI:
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
    app.add_middleware(ForwardedPrefix)  # innermost, so that the others see the plain path
    app.add_middleware(Access, settings)
    app.add_middleware(RequestTimer)
    app.add_api_route("/metrics", metrics, response_class=PlainTextResponse, tags=["cluster"])
    return app


def serve(app: FastAPI, settings: ServiceSettings) -> None:
    """Run the app until the process is told to stop."""
    set_up_logs(settings.log_level, as_json=settings.log_format == "json")
    listener = _listen(settings)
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
        timeout_graceful_shutdown=1,
    )
    uvicorn.Server(config).run([listener])


def _announce(app: FastAPI, settings: ServiceSettings, host: str, port: int | str) -> None:
    """Log where the service can be reached, and warn if strangers could use it."""
    log.info("%s listens on %s port %s", app.title, host, port)
    if settings.published_at == "none":
        return
    if settings.published_at:
        host, _, port = settings.published_at.rpartition(":")
    try:
        address = ipaddress.ip_address(host.strip("[]"))
    except ValueError:  # Docker takes a bare port for one on every address
        address = ipaddress.IPv4Address(0)
    if not settings.token and not address.is_loopback:
        log.warning("anyone who can reach this port can use it: set %s", settings.token_variable)
    if settings.has_dashboard and port:
        name = f"[{address}]" if address.version == 6 else address
        log.info(
            "the dashboard is at http://%s:%s",
            "localhost" if address.is_unspecified else name,
            port,
        )


def _listen(settings: ServiceSettings) -> socket.socket:
    if settings.listen_fd is not None:
        return socket.socket(fileno=settings.listen_fd)
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        takes_both = settings.host == "::" and socket.has_dualstack_ipv6()
        address = settings.host, settings.port
        return socket.create_server(address, family=family, dualstack_ipv6=takes_both)
    except OSError as error:
        sys.exit(f"error: cannot listen: {error.strerror}; set {PREFIX}HOST or {PREFIX}PORT")
