"""Takes the busiest routes' requests straight to their endpoints.

FastAPI's general way there, through its routers and dependencies, takes as long as a
recommendation. Any request that is not plainly sound goes that way still, and is refused there.
"""

import json
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import Any, TypeVar, get_type_hints

from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from common.bodies import QUICK_BYTES, received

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
            body = await received(http)
            if (request := _checked(route, body)) is None:
                await self._app(http.scope, _replaying(body, http.receive), send)
                return
            with ExitStack() as http.state.held:
                answer: BaseModel = await route.endpoint(id, request, http)
                response = Response(answer.model_dump_json(), media_type=_JSON.decode())
        except Exception as error:
            response = await _handled(http, error)
        await response(http.scope, http.receive, send)


def _is_small_json(scope: Scope) -> bool:
    headers = dict(scope["headers"])
    size = int(headers.get(b"content-length", 0))
    return 0 < size <= QUICK_BYTES and headers.get(b"content-type", b"").split(b";")[0] == _JSON


def _checked(route: APIRoute, body: bytes) -> Any:
    try:
        return vars(route.endpoint)["body_type"].model_validate(json.loads(body))
    except (ValueError, RecursionError):
        return None


def _replaying(body: bytes, receive: Receive) -> Receive:
    messages: list[Message] = [{"type": "http.request", "body": body}]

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
