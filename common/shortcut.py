"""Takes the busiest routes' requests straight to their endpoints.

FastAPI's routing and dependencies take as long as a recommendation itself. Any request that is not
small, valid JSON still goes through FastAPI, which answers or refuses it as usual.
"""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import Any, TypeVar, get_type_hints

from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from common import bodies

_Endpoint = TypeVar("_Endpoint", bound=Callable[[str, Any, Request], Awaitable[BaseModel]])
_JSON = b"application/json"


def with_shortcut(endpoint: _Endpoint) -> _Endpoint:
    """Mark a POST endpoint that takes the path's `id`, the body as `request`, and `http`."""
    vars(endpoint)["body_type"] = get_type_hints(endpoint)["request"]
    return endpoint


class Shortcut:
    """Middleware that calls the marked endpoints among these routes."""

    def __init__(self, app: ASGIApp, routes: list[APIRoute]) -> None:
        self._app, self._routes = app, routes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "POST" and not scope["query_string"]:
            for route in self._routes:
                if (found := route.path_regex.fullmatch(scope["path"])) and _is_small_json(scope):
                    scope["route"] = route
                    await self._answer(route, found["id"], Request(scope, receive), send)
                    return
        await self._app(scope, receive, send)

    async def _answer(self, route: APIRoute, id: str, http: Request, send: Send) -> None:
        try:
            async with asyncio.timeout(bodies.STALLED_SECONDS):
                first = await http.receive()
        except TimeoutError:
            first = {"type": "http.disconnect"}
        request = None if first.get("more_body") else _checked(route, first.get("body", b""))
        if request is None:
            await self._app(http.scope, _replaying(first, http.receive), send)
            return
        try:
            with ExitStack() as http.scope["state"]["held"]:
                answer: BaseModel = await route.endpoint(id, request, http)
                body = answer.__pydantic_serializer__.to_json(answer)
        except Exception as error:
            await (await _handled(http, error))(http.scope, http.receive, send)
            return
        headers = [(b"content-length", b"%d" % len(body)), (b"content-type", _JSON)]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body})


def _is_small_json(scope: Scope) -> bool:
    headers = dict(scope["headers"])
    size = int(headers.get(b"content-length", 0))
    return (
        0 < size <= bodies.QUICK_BYTES and headers.get(b"content-type", b"").split(b";")[0] == _JSON
    )


def _checked(route: APIRoute, body: bytes) -> Any:
    try:
        return vars(route.endpoint)["body_type"].model_validate(json.loads(body.decode()))
    except (ValueError, RecursionError):
        return None


def _replaying(first: Message, receive: Receive) -> Receive:
    messages = [first]

    async def replay() -> Message:
        return messages.pop() if messages else await receive()

    return replay


async def _handled(http: Request, error: Exception) -> Response:
    """Return the application's answer to an error. An unexpected one is raised, to be logged."""
    handlers = http.app.exception_handlers
    for kind in type(error).__mro__:
        if kind is not Exception and (handler := handlers.get(kind)):
            response: Response = await handler(http, error)
            return response
    raise error
