"""Builds the master's application from its storage, worker pool, job queue and routes."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from prometheus_client import REGISTRY

from coded_als.base.errors import Problem
from coded_als.base.resources import keep_freed_memory, master_room
from common import serving_routes
from common.problems import problem_response
from common.service import create_service
from master_service.accounts import Account
from master_service.api import cluster, datasets, housekeeping, jobs, models
from master_service.api.gauges import StateCollector
from master_service.api.state import MasterState
from master_service.cluster.link import Link
from master_service.cluster.membership.pool import Pool
from master_service.dashboard import add_pages
from master_service.isolation import Isolation
from master_service.jobs.queue import JobQueue
from master_service.jobs.run import Services
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder


def create_app(settings: MasterSettings) -> FastAPI:
    memory = Account(master_room(settings.memory_budget))
    keep_freed_memory(int(memory.room))  # all of a round's answers, if it has many workers
    folder, isolation = DataFolder(settings.data_dir, memory), Isolation(memory)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, object]]:
        link = Link(settings.worker_token)
        pool = Pool(link, settings)
        await pool.refresh()  # so that a job from before a restart plans on all of them
        probes = asyncio.create_task(pool.watch())
        queue = JobQueue(Services(settings, folder, pool, memory))
        master = MasterState(settings, folder, pool, queue, memory, isolation)
        REGISTRY.register(StateCollector(master))
        yield {"master": master, "models": folder.models, "memory": memory}
        await asyncio.to_thread(queue.close)
        probes.cancel()
        await link.close()

    app = create_service("coded-als master", settings, lifespan=lifespan)

    @app.exception_handler(OSError)
    @app.exception_handler(sqlite3.OperationalError)
    async def storage_fault(_: Request, error: Exception) -> Response:
        if problem := folder.disk.problem(error):
            return problem_response(problem.status, str(problem))
        raise error

    for routes in (serving_routes, jobs, cluster, datasets, models, housekeeping):
        app.include_router(routes.router, dependencies=[Depends(refuse_unknown_parameters)])
    add_pages(app)
    if settings.api_token:
        _describe_token(app)
    return app


def _describe_token(app: FastAPI) -> None:
    """Declare the bearer token in the OpenAPI document, so that /docs offers to send it.

    The check itself is middleware, which FastAPI cannot see.
    """
    describe = app.openapi

    def openapi() -> dict[str, Any]:
        document = describe()
        document["security"] = [{"token": []}]
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return document

    app.openapi = openapi  # type: ignore[method-assign]


async def refuse_unknown_parameters(request: Request) -> None:
    if not request.scope["query_string"] or not request.scope["path"].startswith("/v1/"):
        return
    known = [
        name
        for parameter in request.scope["route"].dependant.query_params
        for name in getattr(parameter.field_info.annotation, "model_fields", [parameter.alias])
    ]
    for name in request.query_params:
        if name not in known:
            takes = ", ".join(known) or "none"
            raise Problem(f"unknown query parameter {name[:40]!r}; this route takes {takes}")
