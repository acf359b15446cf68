"""Puts the master together."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, Request, Response

from common.problems import problem_response
from common.service import create_service
from master_service.api import cluster, datasets, jobs, models, serving
from master_service.api.state import MasterState
from master_service.cluster.link import Link
from master_service.cluster.pool import Pool
from master_service.jobs.queue import JobQueue
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder


def create_app(settings: MasterSettings) -> FastAPI:
    folder = DataFolder(settings.data_dir)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, MasterState]]:
        link = Link(settings.worker_token)
        pool = Pool(link, settings)
        await pool.refresh()  # so that a job from before a restart plans on all of them
        probes = asyncio.create_task(pool.watch())
        queue = JobQueue(folder, pool, settings)
        yield {"master": MasterState(settings, folder, pool, queue)}
        await asyncio.to_thread(queue.close)
        probes.cancel()
        await link.close()

    app = create_service("coded-als master", settings, "/v1/datasets", lifespan=lifespan)

    @app.exception_handler(OSError)
    @app.exception_handler(sqlite3.OperationalError)
    async def storage_fault(_: Request, error: Exception) -> Response:
        if problem := folder.disk.problem(error):
            return problem_response(problem.status, str(problem))
        raise error

    for routes in (serving, jobs, cluster, datasets, models):
        app.include_router(routes.router)
    return app
