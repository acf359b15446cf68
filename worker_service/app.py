"""The worker's routes.

A route's name labels its metrics, so three routes keep the names under which they were released.
"""

import asyncio
import functools
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Annotated, Any

import numpy as np
import psutil
from fastapi import FastAPI, Query, Request, Response
from pydantic import ValidationError

from coded_als.base.errors import NotFound, Problem
from coded_als.base.resources import (
    control_groups,
    cpu_allowance,
    keep_freed_memory,
    machine_cores,
    machine_id,
    worker_room,
)
from coded_als.kernels import compile_cache
from coded_als.kernels.products import add_product
from coded_als.planning.speed import core_slowdown
from common.messages import Health, Heartbeat, Machine, Neighbours, Solve, Task
from common.service import create_service
from common.wire import CHUNK_BYTES, Frame, digest
from worker_service import tasks
from worker_service.engine import Engine
from worker_service.frames import FRAME_CONTENT, BareRoute, FrameResponse, read_frame
from worker_service.metrics import MEMORY
from worker_service.peers import Incomplete, Peers
from worker_service.settings import WorkerSettings
from worker_service.shares import ShareStore

_MOST_WAIT_SECONDS = 60
_TAKES_FRAME: dict[str, Any] = {"requestBody": {"required": True, **FRAME_CONTENT}}
_KeptAs = Annotated[
    str | None,
    Query(pattern="^[^/]+/[^/]+$", description="DATASET/KEY, to keep the share for later jobs."),
]


def create_app(settings: WorkerSettings) -> FastAPI:
    core_slowdown()  # measured now, while the worker is idle, and cached
    instance = uuid.uuid4().hex
    store = ShareStore(room := worker_room(settings.memory_budget))
    keep_freed_memory(min(room, 4 << 30))  # capped, since many workers may share a machine
    engine, peers = Engine(settings), Peers(settings, store)
    machine = Machine(id=machine_id(), cores=machine_cores(), memory=psutil.virtual_memory().total)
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

    app = create_service("coded-als worker", settings, lifespan=lifespan)

    async def compute(request: Request) -> Response:
        """Apply a kernel. Closing the connection abandons the work."""
        slot = request.path_params["slot"]
        message, sent = await read_frame(request, store)
        try:
            task = Task.model_validate(message)
        except ValidationError as error:
            raise Problem(f"the frame holds no task: {error.errors()[0]['msg']}") from None
        kernel, held, slot_state = task.kernel, store.arrays(slot, task.shares), store.slot(slot)
        if task.exchange:
            half_step = kernel.half_step if isinstance(kernel, Solve) else 0
            try:
                held |= await peers.factors(slot_state.shards, half_step, task.exchange)
            except Incomplete as lack:
                return Response(lack.missing.model_dump_json(), 424, media_type="application/json")
        arrays = held | sent
        store.make_room(tasks.working_bytes(kernel, arrays))
        stats, result = await engine.answer(kernel, arrays, slot_state, request.receive)
        if isinstance(kernel, Solve):
            finish = functools.partial(tasks.solve_answer, kernel, arrays, result)
            is_large = result.nbytes > CHUNK_BYTES
            solved, result, checksums = await asyncio.to_thread(finish) if is_large else finish()
            stats = stats.model_copy(update=checksums)
            if task.exchange:
                slot_state.shards.put(str(stats.digest), solved, kernel.half_step)
        elif isinstance(kernel, Neighbours):
            stats = stats.model_copy(update={"checksum": await asyncio.to_thread(digest, result)})
        return FrameResponse(Frame(stats, {"result": result}))

    app.router.add_api_route(
        "/v1/slots/{slot}/tasks",
        compute,
        methods=["POST"],
        response_class=Response,
        responses={200: FRAME_CONTENT},
        openapi_extra=_TAKES_FRAME | _in_path("slot"),
        route_class_override=BareRoute,
    )

    async def send_shard(request: Request) -> Response:
        """Send a peer a shard of a factor. If it is not here yet, wait up to `wait` seconds."""
        shards = store.slot(request.path_params["slot"]).shards
        wanted = request.path_params["digest"]
        if wanted not in shards:
            with suppress(TimeoutError, ValueError):
                seconds = min(_MOST_WAIT_SECONDS, int(request.query_params.get("wait", 0)))
                async with asyncio.timeout(seconds):
                    await shards.wait_for(wanted)
        if wanted not in shards:
            raise NotFound(f"this slot lacks the shard {wanted[:40]!r}")
        return FrameResponse(Frame({}, {"shard": await shards.wait_for(wanted)}))

    app.router.add_api_route(
        "/v1/slots/{slot}/shards/{digest}",
        send_shard,
        name="send_piece",
        response_class=Response,
        responses={200: FRAME_CONTENT},
        openapi_extra=_in_path("slot", "digest"),
        route_class_override=BareRoute,
    )

    @app.put("/v1/slots/{slot}/shares/{name}", status_code=204, openapi_extra=_TAKES_FRAME)
    async def load_share(
        slot: str, name: str, request: Request, version: int = 0, keep: _KeptAs = None
    ) -> None:
        """Hold a share, unless the slot has a later version under that name."""
        _, arrays = await read_frame(request, store)
        store.put(slot, name, version, arrays)
        if keep:
            store.keep(slot, name, *keep.split("/"))

    @app.put(
        "/v1/slots/{slot}/shares/{name}/panels/{index}", status_code=204, openapi_extra=_TAKES_FRAME
    )
    async def add_panel(
        slot: str, name: str, index: int, request: Request, keep: _KeptAs = None
    ) -> None:
        """Add leftᵀ · right to a share. Panel 0 starts it; its version counts the panels."""
        _, arrays = await read_frame(request, store)
        left, right = (arrays.get(side, np.empty(0)) for side in ("left", "right"))
        if not left.ndim == right.ndim == 2:
            raise Problem("a panel needs the matrices left and right")
        if not index:
            store.drop(slot, name)
        total = store.take(slot, name, index) if index else None
        with store.room_for(left.shape[1] * right.shape[1] * left.itemsize):
            if total is None:
                total = np.zeros((left.shape[1], right.shape[1]), left.dtype)
            await engine.run(
                functools.partial(add_product, total, left, right),
                store.slot(slot),
                request.receive,
            )
        store.put(slot, name, index + 1, {name: total})
        if keep:
            store.keep(slot, name, *keep.split("/"))

    @app.post("/v1/datasets/{dataset}/shares/{key}/slots", status_code=204)
    async def take_over_share(dataset: str, key: str, slot: str, name: str) -> None:
        """Give a slot a kept share, or answer 404."""
        store.take_over(slot, name, dataset, key)

    @app.delete("/v1/datasets/{dataset}", status_code=204)
    async def drop_dataset(dataset: str) -> None:
        store.drop_dataset(dataset)

    @app.put(
        "/v1/slots/{slot}/shards", name="load_piece", status_code=204, openapi_extra=_TAKES_FRAME
    )
    async def load_shard(slot: str, request: Request, half_step: int = 0) -> None:
        """Hold a shard of a factor, under its digest."""
        _, arrays = await read_frame(request, store)
        if arrays.get("shard", np.empty(0)).ndim != 2:
            raise Problem("the frame needs the matrix shard")
        store.slot(slot).shards.put(digest(arrays["shard"]), arrays["shard"], half_step)

    @app.delete("/v1/slots/{slot}/shares/{name}", status_code=204)
    async def drop_share(slot: str, name: str) -> None:
        store.drop(slot, name)

    @app.delete("/v1/slots/{slot}", name="drop_seat", status_code=204)
    async def drop_slot(slot: str) -> None:
        store.drop(slot)

    @app.post("/v1/heartbeat")
    async def heartbeat(beat: Heartbeat) -> Health:
        """Keep these slots and datasets from expiring."""
        store.renew(beat.slots, beat.datasets)
        return await health()

    @app.get("/healthz")
    @app.get("/readyz")
    @app.head("/healthz", include_in_schema=False)
    @app.head("/readyz", include_in_schema=False)
    async def health() -> Health:
        """Describe this worker. A busy one answers too, since kernels run off the event loop."""
        return Health(
            instance=instance,
            name=settings.name,
            threads=settings.threads,
            shares=len(store),
            memory_used=store.used,
            memory_budget=store.budget,
            memory_kept=store.idle,
            cores=min(settings.threads, cpu_allowance()),
            slowdown=core_slowdown(),
            machine=machine,
            groups=[
                Machine(
                    id=f"{machine.id[:36]} {group.id}",
                    cores=min(group.cores, machine.cores),
                    memory=int(min(group.memory, machine.memory)),
                )
                for group in control_groups()
            ],
            has_peers=bool(settings.workers),
            is_compiling=compile_cache.is_compiling(),
        )

    return app


def _in_path(*names: str) -> dict[str, Any]:
    """Describe a bare route's path parameters, which FastAPI cannot see."""
    text = {"in": "path", "required": True, "schema": {"type": "string"}}
    return {"parameters": [{"name": name, **text} for name in names]}
