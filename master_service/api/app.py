"""Builds the master's application from its storage, worker pool, job queue and routes."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, Request, Response
from prometheus_client import REGISTRY

from coded_als.base.resources import keep_freed_memory, master_room
from common.accounts import Account
from common.problems import problem_response
from common.service import add_routes, create_service
from common.serving import routes
from master_service.api import changes, cluster, datasets, experiments, housekeeping, jobs, models
from master_service.api.gauges import StateCollector
from master_service.api.state import MasterState
from master_service.cluster.link import Link
from master_service.cluster.membership.pool import Pool
from master_service.dashboard import add_pages
from master_service.isolation import Isolation
from master_service.jobs.erasure import finish_erasure
from master_service.jobs.queue import JobQueue
from master_service.jobs.run import Services
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder
from master_service.storage.intake import Intake


def create_app(settings: MasterSettings) -> FastAPI:
    memory = Account(master_room(settings.memory_budget))
    keep_freed_memory(int(memory.room))  # so that each round reuses its answers' buffers
    folder, isolation = DataFolder(settings.data_dir, memory), Isolation(memory)
    was_erasing = finish_erasure(folder)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, object]]:
        link = Link(settings.worker_token)
        pool = Pool(link, settings)
        await pool.refresh()  # so that a job resumed after a restart is planned on all workers
        # The workers may still keep shares that hold the erased users.
        for dataset in folder.datasets.records.ids() if was_erasing else ():
            await pool.free_dataset(dataset)
        probes = asyncio.create_task(pool.watch())
        queue = JobQueue(Services(settings, folder, pool, memory))
        master = MasterState(
            settings, folder, pool, queue, memory, isolation, Intake(folder, settings)
        )
        REGISTRY.register(StateCollector(master))
        watching = asyncio.create_task(experiments.watch_experiments(master))
        yield {"master": master, "models": folder.served, "memory": memory}
        await asyncio.to_thread(queue.close)
        probes.cancel()
        watching.cancel()
        await link.close()

    app = create_service("coded-als master", settings, lifespan=lifespan)

    @app.exception_handler(OSError)
    @app.exception_handler(sqlite3.OperationalError)
    async def storage_fault(_: Request, error: Exception) -> Response:
        if problem := folder.disk.problem(error):
            return problem_response(problem.status, str(problem))
        raise error

    modules = routes, changes, jobs, cluster, datasets, models, experiments, housekeeping
    add_routes(app, settings, *(module.router for module in modules))
    add_pages(app)
    return app
