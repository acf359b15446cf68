"""A replica's application: the serving routes and its probes."""

import asyncio
import os
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from urllib.parse import quote

import aiohttp
from fastapi import APIRouter, FastAPI, Request, Response
from prometheus_client import CollectorRegistry
from prometheus_client.multiprocess import MultiProcessCollector

from coded_als.base.npy import write_npz
from coded_als.base.resources import master_room
from common.accounts import Account
from common.bodies import BoundedRoute
from common.downloads import Download, size_of
from common.service import add_docs, add_routes, create_service
from common.serving import routes
from common.serving.splits import EXPOSURES_PATH, Exposed
from serving_service import peers, writes
from serving_service.folder import SHARED, ReplicaFolder
from serving_service.settings import ReplicaSettings
from serving_service.store import ReplicaModels

router = APIRouter(route_class=BoundedRoute)


def create_app(settings: ReplicaSettings) -> FastAPI:
    store, registry = (
        ReplicaModels(ReplicaFolder(settings.data_dir, Path(os.environ[SHARED]))),
        CollectorRegistry(),
    )
    store.look()
    threading.Thread(target=store.watch, name="watch", daemon=True).start()
    registry.register(store)
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    memory = Account(master_room(settings.memory_budget) / settings.processes, "the replica")

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, object]]:
        async with aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()) as master:

            async def tell_master(exposed: Exposed) -> None:
                url, patience = settings.url + EXPOSURES_PATH, aiohttp.ClientTimeout(5)
                async with master.post(
                    url, json=exposed.model_dump(), headers=settings.credentials, timeout=patience
                ) as answer:
                    answer.raise_for_status()

            sending = asyncio.create_task(store.exposures.keep_sending(tell_master))
            yield {"models": store, "memory": memory, "master": master, "settings": settings}
            sending.cancel()

    app = create_service("coded-als replica", settings, registry, lifespan=lifespan)
    add_routes(app, settings, router, routes.router, writes.router, peers.router)
    add_docs(app)
    return app


@router.get("/healthz")
@router.head("/healthz", include_in_schema=False)
async def health(request: Request) -> dict[str, str | float]:
    """Answer 200 while the replica runs, and say how stale it is, and for what `problem`."""
    store: ReplicaModels = request.state.models
    health = {"status": "ok", "version": request.app.version, "lag_seconds": round(store.lag(), 1)}
    return health | ({"problem": problem} if (problem := store.problem()) else {})


@router.get("/readyz")
@router.head("/readyz", include_in_schema=False)
async def readiness(request: Request) -> dict[str, str]:
    """Answer 503 until the replica has its master's models. After that it needs no master."""
    request.state.models.check_ready()
    return {"status": "ok"}


@router.get("/v1/models/{id}/factors", response_class=Response)
def download_model(id: str, http: Request) -> Download:
    """Download a model as a NumPy `.npz` file: as it was trained, with its present item table."""
    with routes.using(http.state.models, id) as model:
        write = partial(write_npz, arrays=model.__getstate__())
    return Download(f"{quote(model.version.model)}.npz", write, size_of(write))
