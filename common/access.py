"""Decides who may make a request, before any of its body is read."""

import hmac
import ipaddress
import re

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from common.problems import problem_response
from common.settings import PREFIX, ServiceSettings

# Probes, and pages that hold no data.
_OPEN_PATHS = re.compile(r"/(healthz|readyz|docs|openapi\.json|static/.*)?")


class Access:
    """Plain ASGI: Starlette's BaseHTTPMiddleware would hide a client's disconnect."""

    def __init__(self, app: ASGIApp, settings: ServiceSettings) -> None:
        self._app = app
        self._token = settings.token.get_secret_value().encode() if settings.token else None
        self._variable = settings.token_variable
        self._hosts = set(settings.allowed_hosts.lower().replace(",", " ").split())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None
        if scope["type"] == "http" and not _OPEN_PATHS.fullmatch(scope["path"]):
            headers = Headers(scope=scope)
            refusal = (
                self._check_token(headers, self._token)
                if self._token
                else self._check_site(headers)
            )
        await (refusal or self._app)(scope, receive, send)

    def _check_token(self, headers: Headers, token: bytes) -> Response | None:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if hmac.compare_digest(given.encode("latin-1"), token) and scheme.lower() == "bearer":
            return None
        detail = f"the token is missing or wrong; send {self._variable} as a bearer token"
        return problem_response(401, detail, {"www-authenticate": "Bearer"})

    def _check_site(self, headers: Headers) -> Response | None:
        """Without a token, any page in the user's browser could otherwise drive the service."""
        host = headers.get("host", "localhost").lower()
        name = re.sub(r":\d*$", "", host).strip("[]")
        if name not in self._hosts and _could_be_rebound(name):
            way_out = f"set {self._variable}, or add it to {PREFIX}ALLOWED_HOSTS"
            return problem_response(403, f"the host name {name!r} is not trusted; {way_out}")
        origin = headers.get("origin", f"://{host}").lower().partition("://")[2]
        if origin != host or headers.get("sec-fetch-site") in ("cross-site", "same-site"):
            return problem_response(403, "a page of another origin may not call this service")
        return None


def _could_be_rebound(name: str) -> bool:
    """By a stranger's DNS. An address cannot be, nor a name without dots."""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return "." in name and not name.endswith(".localhost")
    return False
