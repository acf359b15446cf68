"""A replica's application: the serving routes, probes, and the writes that go on to the master."""

import os
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from urllib.parse import quote

import aiohttp
import yarl
from fastapi import APIRouter, FastAPI, Request, Response
from prometheus_client import CollectorRegistry
from prometheus_client.multiprocess import MultiProcessCollector

from coded_als import api
from coded_als.base.errors import Conflict, Unavailable
from coded_als.base.npy import write_npz
from coded_als.base.resources import master_room
from common.accounts import Account
from common.bodies import BoundedRoute
from common.downloads import Download, size_of
from common.service import add_docs, add_routes, create_service
from common.serving import routes
from serving_service.folder import SHARED, ReplicaFolder
from serving_service.settings import ReplicaSettings
from serving_service.store import ReplicaModels

router = APIRouter(route_class=BoundedRoute)
_EVENT_SECONDS, _OTHER_SECONDS = 10, 3600  # waits for the master; an erasure rewrites files
_PASSED_BACK = "content-type", "retry-after", "www-authenticate"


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
            yield {"models": store, "memory": memory, "master": master, "settings": settings}

    app = create_service("coded-als replica", settings, registry, lifespan=lifespan)
    add_routes(app, settings, router, routes.router)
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


@router.post("/v1/datasets/{id}/events", response_model=api.EventReceipt)
async def send_events(id: str, _: api.EventBatch, http: Request) -> Response:
    """Pass events on to the master."""
    path = f"/v1/datasets/{_escaped(id)}/events"
    answer = await _pass_on(http, path, http.state.settings.credentials, _EVENT_SECONDS)
    if answer.status_code in (401, 403):  # the request bore this replica's token, not the caller's
        raise Unavailable("the master refuses this replica; set CODED_ALS_REPLICA_TOKEN to its own")
    store: ReplicaModels = http.state.models
    versions = store.manifest.versions.values() if store.manifest else ()
    if answer.status_code == 404 and any(each.dataset_name == id for each in versions):
        raise Unavailable(f"the master has no dataset {id!r}, as before a restore; try again later")
    return answer


@router.patch("/v1/datasets/{id}/items", response_model=api.ItemReceipt)
async def update_items(id: str, _: api.ItemChanges, http: Request) -> Response:
    """Pass changes to items on to the master, with the caller's token."""
    path = f"/v1/datasets/{_escaped(id)}/items"
    return await _pass_on(http, path, _credentials_of(http), _OTHER_SECONDS)


@router.post("/v1/erasures", response_model=api.Erasure)
async def erase_users(_: api.ErasureRequest, http: Request) -> Response:
    """Pass an erasure on to the master, with the caller's token."""
    if (manifest := http.state.models.manifest) and manifest.is_orphaned:
        raise Unavailable(
            "the master lacks the models that are served here; erase after its restore"
        )
    return await _pass_on(http, "/v1/erasures", _credentials_of(http), _OTHER_SECONDS)


def _escaped(name: str) -> str:
    return quote(name, safe="").replace(".", "%2E")  # or a name of ".." would mean another route


def _credentials_of(http: Request) -> dict[str, str]:
    """Return the caller's token as aiohttp takes it. Starlette would read it as Latin-1."""
    given = dict(http.headers.raw).get(b"authorization")
    return {"authorization": given.decode(errors="replace")} if given else {}


async def _pass_on(http: Request, path: str, headers: dict[str, str], seconds: float) -> Response:
    settings: ReplicaSettings = http.state.settings
    if settings.model_file:
        raise Conflict("this server has a file and no master, so it cannot store a change")
    try:
        async with http.state.master.request(
            http.method,
            yarl.URL(settings.url + path, encoded=True),
            data=await http.body(),
            headers={"content-type": "application/json", **headers},
            timeout=aiohttp.ClientTimeout(seconds, sock_connect=2),
            allow_redirects=False,
        ) as answer:
            kept = {n: v for n, v in answer.headers.items() if n.lower() in _PASSED_BACK}
            if answer.status not in (502, 504):  # which a proxy answers when the master is down
                return Response(await answer.read(), answer.status, kept)
    except (aiohttp.ClientError, TimeoutError):
        pass
    raise Unavailable("the master does not answer; try again, with the same ids for any events")
