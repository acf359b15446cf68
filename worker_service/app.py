"""The worker's routes."""

import asyncio
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, Request, Response
from pydantic import ValidationError

from common.errors import Problem
from common.messages import Health, Heartbeat, Task
from common.service import create_service
from common.wire import Frame
from worker_service.engine import Engine
from worker_service.frames import FRAME_CONTENT, FrameResponse, read_frame
from worker_service.settings import WorkerSettings
from worker_service.shares import ShareStore

_TAKES_FRAME = {"requestBody": {"required": True, **FRAME_CONTENT}}


def create_app(settings: WorkerSettings) -> FastAPI:
    instance = uuid.uuid4().hex
    store = ShareStore(settings.memory_budget)
    engine = Engine(settings)

    async def expire_shares() -> None:
        while True:
            await asyncio.sleep(settings.share_expiry_seconds / 10)
            store.expire(settings.share_expiry_seconds)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        expiry = asyncio.create_task(expire_shares())
        yield
        expiry.cancel()

    app = create_service(
        "coded-als worker", settings, "/v1/seats/.*", lifespan=lifespan, docs_url=None
    )

    @app.post(
        "/v1/seats/{seat}/tasks",
        response_class=Response,
        responses={200: FRAME_CONTENT},
        openapi_extra=_TAKES_FRAME,
    )
    async def compute(seat: str, request: Request) -> Response:
        """Apply a kernel. Closing the connection abandons the work."""
        message, arrays = await read_frame(request, store)
        try:
            task = Task.model_validate(message)
        except ValidationError as error:
            raise Problem(f"the frame holds no task: {error.errors()[0]['msg']}") from None
        held = store.arrays(seat, task.shares)
        # uvicorn lets a handler run on after its client left; after the body, this is that news.
        caller_left = asyncio.ensure_future(request.receive())
        try:
            effort, result = await engine.answer(task.kernel, held | arrays, caller_left)
        finally:
            caller_left.cancel()
        return FrameResponse(Frame(effort, {"result": result}))

    @app.put("/v1/seats/{seat}/shares/{name}", status_code=204, openapi_extra=_TAKES_FRAME)
    async def load_share(seat: str, name: str, request: Request, version: int = 0) -> None:
        """Hold a share, in place of any of that name and no later version."""
        _, arrays = await read_frame(request, store)
        store.put(seat, name, version, arrays)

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
