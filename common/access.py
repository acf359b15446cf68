"""Decides who may make a request, before any of its body is read."""

import hmac

from pydantic import SecretStr
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from common.problems import problem_response

_OPEN_PATHS = {"/healthz", "/readyz", "/docs", "/openapi.json"}


class Access:
    """Plain ASGI: Starlette's BaseHTTPMiddleware would hide a client's disconnect."""

    def __init__(self, app: ASGIApp, token: SecretStr | None, variable: str) -> None:
        self._app = app
        self._token = token.get_secret_value().encode() if token else None
        self._variable = variable

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http" and self._token and scope["path"] not in _OPEN_PATHS:
            scheme, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
            matches = hmac.compare_digest(given.encode("latin-1"), self._token)
            if scheme.lower() != "bearer" or not matches:
                detail = f"the token is missing or wrong; send {self._variable} as a bearer token"
                app = problem_response(401, detail, {"www-authenticate": "Bearer"})
        await app(scope, receive, send)
