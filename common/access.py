"""Decides who may make a request, before any of its body is read."""

import functools
import hmac
import ipaddress
import re

from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from common.problems import problem_response
from common.settings import PREFIX, ServiceSettings

# Probes, and pages that hold no data, are open to anyone.
_OPEN_PATHS = re.compile(r"/(healthz|readyz|docs|openapi\.json|static/.*)?")

_FOR_A_SHOP = r"POST /v1/(models/[^/]+/(recommend|rerank|similar|predict)|datasets/[^/]+/events)"
# A replica holds the models' files, so its token may read whatever those hold.
_FOR_A_REPLICA = (
    r"POST /v1/models/[^/]+/(explain|audience)|GET /v1/models/[^/]+/(items|history|export|factors)"
    r"|(GET|POST) /v1/replication/.*|GET /metrics"
)
# For each lesser token: the requests that it allows, and how a refusal describes them.
_RIGHTS = {
    "shop_token": (re.compile(_FOR_A_SHOP), "ask for recommendations and send events"),
    "replica_token": (re.compile(f"{_FOR_A_SHOP}|{_FOR_A_REPLICA}"), "serve and follow the master"),
}

_Headers = dict[bytes, bytes]


class Access:
    """Middleware that demands a token or, if none is set, refuses other sites' web pages.

    It is plain ASGI, since Starlette's BaseHTTPMiddleware would hide a client's disconnect.
    """

    def __init__(self, app: ASGIApp, settings: ServiceSettings) -> None:
        self._app = app
        self._tokens = {n: t.get_secret_value().encode() for n, t in settings.tokens.items()}
        self._variable = settings.token_variable
        self._hosts = set(settings.allowed_hosts.lower().replace(",", " ").split())
        self._objection = functools.lru_cache(64)(self._judge)  # every request is judged

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None
        if scope["type"] == "http" and not _OPEN_PATHS.fullmatch(scope["path"]):
            headers: _Headers = dict(scope["headers"])
            refusal = (
                self._check_token(headers, scope) if self._tokens else self._check_site(headers)
            )
        await (refusal or self._app)(scope, receive, send)

    def _check_token(self, headers: _Headers, scope: Scope) -> Response | None:
        """Return a refusal, unless the request carries a token that allows it."""
        scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
        shown = [name for name, token in self._tokens.items() if hmac.compare_digest(given, token)]
        if not shown or scheme.lower() != b"bearer":
            names = " or ".join(PREFIX + name.upper() for name in self._tokens)
            detail = f"the token is missing or wrong; send {names} as a bearer token"
            return problem_response(401, detail, {"www-authenticate": "Bearer"})
        if shown[0] in _RIGHTS:
            allowed, words = _RIGHTS[shown[0]]
            scope["state"]["is_shop"] = shown[0] == "shop_token"
            if not allowed.fullmatch(f"{scope['method']} {scope['path']}"):
                detail = f"this token may only {words}; send {self._variable} to the master"
                return problem_response(403, detail)
        return None

    def _check_site(self, headers: _Headers) -> Response | None:
        """Return a refusal if the request may come from another site's page in a browser."""
        reason = self._objection(*map(headers.get, (b"host", b"origin", b"sec-fetch-site")))
        return problem_response(403, reason) if reason else None

    def _judge(self, given: bytes | None, origin: bytes | None, site: bytes | None) -> str | None:
        """Return why these Host, Origin and Sec-Fetch-Site headers are refused, or None."""
        host = (given or b"localhost").decode("latin-1").lower()
        name = re.sub(r":\d*$", "", host).strip("[]")
        if name not in self._hosts and _could_be_rebound(name):
            way_out = f"set {self._variable}, or add it to {PREFIX}ALLOWED_HOSTS"
            return f"the host name {name!r} is not trusted; {way_out}"
        is_foreign = (
            origin is not None and origin.decode("latin-1").lower().partition("://")[2] != host
        )
        if is_foreign or site in (b"cross-site", b"same-site"):
            return "a page of another origin may not call this service"
        return None


def _could_be_rebound(name: str) -> bool:
    """Return whether a stranger's DNS could point this host name at the service.

    It cannot do that with an IP address, a name without dots, or a name under .localhost.
    """
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return "." in name and not name.endswith(".localhost")
    return False
