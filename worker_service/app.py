"""The worker's routes."""

import asyncio
import functools
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import numpy as np
from fastapi import FastAPI, Request, Response
from pydantic import ValidationError

from coded_als.internal.errors import Problem
from common.messages import Health, Heartbeat, Task
from common.service import create_service
from common.wire import Frame
from worker_service.engine import Engine
from worker_service.frames import FRAME_CONTENT, BareRoute, FrameResponse, read_frame
from worker_service.kernels.dense import add_product
from worker_service.metrics import MEMORY
from worker_service.settings import WorkerSettings
from worker_service.shares import ShareStore

_SEAT_IN_PATH = {
    "parameters": [{"name": "seat", "in": "path", "required": True, "schema": {"type": "string"}}]
}
_TAKES_FRAME: dict[str, Any] = {"requestBody": {"required": True, **FRAME_CONTENT}}


def create_app(settings: WorkerSettings) -> FastAPI:
    instance = uuid.uuid4().hex
    store = ShareStore(settings.memory_budget)
    engine = Engine(settings)
    MEMORY.set_function(lambda: store.used)

    async def expire_shares() -> None:
        while True:
            await asyncio.sleep(settings.share_expiry_seconds / 10)
            store.expire(settings.share_expiry_seconds)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        expiry = asyncio.create_task(expire_shares())
        yield
        expiry.cancel()

    app = create_service("coded-als worker", settings, "/v1/seats/.*", lifespan=lifespan)

    async def compute(request: Request) -> Response:
        """Apply a kernel. Closing the connection abandons the work."""
        seat = request.path_params["seat"]
        message, arrays = await read_frame(request, store)
        try:
            task = Task.model_validate(message)
        except ValidationError as error:
            raise Problem(f"the frame holds no task: {error.errors()[0]['msg']}") from None
        held = store.arrays(seat, task.shares)
        effort, result = await engine.answer(task.kernel, held | arrays, request.receive)
        return FrameResponse(Frame(effort, {"result": result}))

    app.router.add_api_route(
        "/v1/seats/{seat}/tasks",
        compute,
        methods=["POST"],
        response_class=Response,
        responses={200: FRAME_CONTENT},
        openapi_extra=_TAKES_FRAME | _SEAT_IN_PATH,
        route_class_override=BareRoute,
    )

    @app.put("/v1/seats/{seat}/shares/{name}", status_code=204, openapi_extra=_TAKES_FRAME)
    async def load_share(seat: str, name: str, request: Request, version: int = 0) -> None:
        """Hold a share, in place of any of that name and no later version."""
        _, arrays = await read_frame(request, store)
        store.put(seat, name, version, arrays)

    @app.put(
        "/v1/seats/{seat}/shares/{name}/panels/{index}", status_code=204, openapi_extra=_TAKES_FRAME
    )
    async def add_panel(seat: str, name: str, index: int, request: Request) -> None:
        """Add leftᵀ · right to a share. Panel 0 starts it; its version counts the panels."""
        _, arrays = await read_frame(request, store)
        left, right = (arrays.get(side, np.empty(0)) for side in ("left", "right"))
        if not left.ndim == right.ndim == 2:
            raise Problem("a panel needs the matrices left and right")
        if not index:
            store.drop(seat, name)
        total = store.take(seat, name, index) if index else None
        with store.room_for(left.shape[1] * right.shape[1] * left.itemsize):
            if total is None:
                total = np.zeros((left.shape[1], right.shape[1]), left.dtype)
            await engine.run(functools.partial(add_product, total, left, right), request.receive)
        store.put(seat, name, index + 1, {name: total})

    @app.delete("/v1/seats/{seat}/shares/{name}", status_code=204)
    async def drop_share(seat: str, name: str) -> None:
        store.drop(seat, name)

    @app.delete("/v1/seats/{seat}", status_code=204)
    async def drop_seat(seat: str) -> None:
        store.drop(seat)

    @app.post("/v1/heartbeat")
    async def heartbeat(beat: Heartbeat) -> Health:
        """Keep these seats from expiring."""
        store.renew(beat.seats)
        return await health()

    @app.get("/healthz")
    @app.get("/readyz")
    async def health() -> Health:
        """A busy worker is still ready: kernels never hold up the event loop."""
        return Health(
            instance=instance,
            name=settings.name,
            threads=settings.threads,
            shares=len(store),
            memory_used=store.used,
            memory_budget=store.budget,
        )

    return app
