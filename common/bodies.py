"""Keeps a request within the service's memory, and a large JSON body off the event loop."""

import asyncio
import json
import re
from collections.abc import Callable, Coroutine
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import TypeAdapter, ValidationError
from starlette.exceptions import HTTPException

from coded_als.base.errors import Problem, TooLarge, describe_bytes
from common.accounts import Account
from common.bridge import in_daemon_thread
from common.problems import MOST_ERRORS

MOST_JSON_BYTES = 32 << 20
STALLED_SECONDS = 60.0  # a client that sends or reads nothing for this long is dropped
QUICK_BYTES = 1 << 16  # a body of this size is parsed and checked in a millisecond or two
_MOST_VALUES, _MOST_LISTS = 2_200_000, 10_000  # the largest request has two million ids
_PARSED_GROWTH = 16  # a body of short ids is this many times larger as Python objects
# Each of a PATCH's million cells may be a list, and those grow more.
_PATCH_LISTS, _PATCH_GROWTH = 1_010_000, 48
_STRING = re.compile(rb'"[^"]*"')


def room_for(request: Request, size: float, owner: str) -> AbstractContextManager[object]:
    """Return a block in which the request may take `size` bytes. Entering it can block a thread."""
    memory: Account | None = getattr(request.state, "memory", None)  # a worker has no account
    return memory.for_request(size, owner) if memory else nullcontext()


def hold_room(request: Request, size: float, owner: str) -> None:
    """Reserve `size` bytes for the request, until its `BoundedRoute` has made the response."""
    request.state.held.enter_context(room_for(request, size, owner))


class BoundedRoute(APIRoute):
    """A route that limits its JSON body, and parses and checks a large one in a thread."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        if not self.body_field:
            return handle
        kind = TypeAdapter[Any](self.body_field.field_info.annotation or Any)

        is_patch = "PATCH" in (self.methods or ())
        lists, growth = (_PATCH_LISTS, _PATCH_GROWTH) if is_patch else (_MOST_LISTS, _PARSED_GROWTH)

        async def bounded(request: Request) -> Response:
            with ExitStack() as request.state.held:
                ready = _Ready(request.scope, request.receive)
                ready.content = await _received(request, growth)
                is_json = "json" in request.headers.get("content-type", "")
                if is_json and len(ready.content) > QUICK_BYTES:
                    ready.checked = await in_daemon_thread(
                        lambda: _checked(ready.content, kind, lists)
                    )
                return await handle(ready)

        return bounded


class _Ready(Request):
    """A request that hands FastAPI a body which is already read and, if large, validated."""

    content, checked = b"", None

    async def body(self) -> bytes:
        return self.content

    async def json(self) -> Any:
        return self.checked or json.loads(self.content)


async def _received(request: Request, growth: int) -> bytes:
    """Return the body. The rest of a large one waits on the network until there is room for it."""
    stated = int(request.headers.get("content-length", MOST_JSON_BYTES))
    chunks, size, stream = list[bytes](), 0, request.stream()
    while True:
        try:
            async with asyncio.timeout(STALLED_SECONDS):
                chunk = await anext(stream, None)
        except TimeoutError:
            raise HTTPException(408, "the body stopped arriving") from None
        if chunk is None:
            return b"".join(chunks)
        if size <= QUICK_BYTES < size + len(chunk) and stated <= MOST_JSON_BYTES:
            await in_daemon_thread(lambda: hold_room(request, growth * stated, "a request"))
        size += len(chunk)
        chunks += [chunk] * (stated <= MOST_JSON_BYTES)
        if size == stated <= QUICK_BYTES:
            return b"".join(chunks)
        if size > MOST_JSON_BYTES:
            raise TooLarge(f"the body may be {describe_bytes(MOST_JSON_BYTES)} at most")


def _checked(body: bytes, kind: TypeAdapter[Any], most_lists: int) -> Any:
    if _has_too_many(body, most_lists) and _has_too_many(_outside_strings(body), most_lists):
        raise TooLarge(
            f"the body may hold {_MOST_VALUES:,} values in {most_lists:,} lists and objects at "
            "most; ask in batches"
        )
    try:
        return kind.validate_python(json.loads(body))
    except ValidationError as error:
        errors = error.errors(include_url=False, include_context=False, include_input=False)
        placed = [each | {"loc": ("body", *each["loc"])} for each in errors[:MOST_ERRORS]]
    except (ValueError, RecursionError) as error:
        raise Problem(f"the body is not valid JSON: {getattr(error, 'msg', error)}") from None
    raise RequestValidationError(placed)  # not within `except`, whose error holds the whole body


def _has_too_many(text: bytes, most_lists: int) -> bool:
    values, lists = (sum(map(text.count, marks)) for marks in (b",:", b"[{"))
    return values > _MOST_VALUES or lists > most_lists


def _outside_strings(body: bytes) -> bytes:
    """Return the commas, colons and brackets that are not within a JSON text's strings."""
    plain = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = plain.translate(None, bytes(set(range(256)) - set(b'",:[{'))).replace(b'""', b"")
    return _STRING.sub(b"", marks, _MOST_VALUES)
