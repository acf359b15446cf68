"""Turns every failure of a request into an RFC 9457 problem document."""

import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match, Mount

from coded_als.base.errors import OwnFault, Problem
from common.logs import log

MEDIA_TYPE = "application/problem+json"
MOST_ERRORS = 5  # one response names at most this many validation errors
_SHOULD_BE = ": Input should be "
# pydantic names a union's member types in an error's location, where they mean nothing to a user.
_TYPE = re.compile(r"(constrained-)?(str|int|float|bool)|(list|dict)\[.*")


class ProblemDocument(BaseModel):
    """An error response as in RFC 9457. `detail` names the cause and the way out."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str


def problem_response(
    status: int, detail: str, headers: Mapping[str, str] | None = None
) -> Response:
    # The detail may quote the user's text, which need not be valid Unicode.
    detail = detail.encode(errors="backslashreplace").decode()
    document = ProblemDocument(title=HTTPStatus(status).phrase, status=status, detail=detail)
    return Response(document.model_dump_json(), status, headers, MEDIA_TYPE)


def answer_with_problems(app: FastAPI) -> None:
    """Make the app answer every error with a problem document."""

    @app.exception_handler(Problem)
    async def known(_: Request, error: Problem) -> Response:
        later = {"retry-after": "1"} if error.status == 503 else None
        return problem_response(error.status, str(error), later)

    @app.exception_handler(OwnFault)
    async def own(_: Request, fault: OwnFault) -> Response:
        log.error("%s\n%s", fault, fault.trace)
        return problem_response(500, str(fault))

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        return problem_response(422, "; ".join(_describe_all(error.errors()[:MOST_ERRORS])))

    @app.exception_handler(HTTPException)
    async def routing(request: Request, error: HTTPException) -> Response:
        if error.status_code == 204:
            return Response(status_code=204)
        detail = f"{request.method} {request.url.path}: {error.detail}; /docs lists the routes"
        allowed = _methods(app, request) if error.status_code == 405 else None
        return problem_response(
            error.status_code, detail, {"allow": allowed} if allowed else error.headers
        )

    @app.exception_handler(ClientDisconnect)
    async def abandoned(_: Request, __: ClientDisconnect) -> Response:
        return problem_response(400, "the client left before the request ended")

    @app.exception_handler(Exception)
    async def unexpected(_: Request, error: Exception) -> Response:
        return problem_response(500, f"{type(error).__name__} in the service; its log says more")


def _methods(app: FastAPI, request: Request) -> str:
    """Return all the methods that a request's path takes. Starlette names only one route's."""

    def takes(method: str) -> bool:
        scope = {key: request.scope[key] for key in ("type", "path", "root_path", "headers")}
        scope["method"] = method
        routes = (route for route in app.routes if not isinstance(route, Mount))
        return any(route.matches(scope)[0] is Match.FULL for route in routes)

    return ", ".join(filter(takes, ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"]))


def _describe_all(errors: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return a message for each place. A field of several types has an error for each type."""
    by_place: dict[str, list[str]] = {}
    for text in map(_describe, errors):
        place, _, wanted = text.partition(_SHOULD_BE)
        by_place.setdefault(place, []).extend([wanted] if wanted else [])
    return [
        place + _SHOULD_BE * bool(wanted) + ", or ".join(dict.fromkeys(wanted))
        for place, wanted in by_place.items()
    ]


def _describe(error: Mapping[str, Any]) -> str:
    """Return one of pydantic's validation errors as a short message."""
    if isinstance(error.get("input"), bytes):
        return "the body must be JSON, sent with Content-Type: application/json"
    if error["type"] == "json_invalid":
        return f"the body is not valid JSON: {error['ctx']['error']}"
    parts = [str(part) for part in error["loc"][1:]]
    is_unknown = error["type"] == "extra_forbidden"  # the caller's name may look like a type
    place = ".".join(p for p in parts if is_unknown or not _TYPE.fullmatch(p)) or error["loc"][0]
    if is_unknown:
        return f"{place}: unknown field; /docs lists the known ones"
    return f"{place}: {error['msg'].removeprefix('Value error, ')}"
