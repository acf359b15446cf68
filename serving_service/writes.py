"""A replica's routes that write. They go on to the master, but events can wait for it here."""

import re
import time
import uuid
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Annotated
from urllib.parse import quote

import aiohttp
import yarl
from fastapi import APIRouter, Header, Request, Response
from fastapi.concurrency import run_in_threadpool

from coded_als import api
from coded_als.base.errors import Conflict, Unavailable
from common.bodies import BoundedRoute
from common.serving.admission import Deferred, EventRules, digest_of
from serving_service.settings import ReplicaSettings
from serving_service.store import ReplicaModels

router = APIRouter(route_class=BoundedRoute)
_EVENT_SECONDS, _OTHER_SECONDS = 10, 3600  # waits for the master; an erasure rewrites files
_AWAY_SECONDS = (
    3  # a master that is silent for so long is not waited for, if events may be deferred
)
_PASSED_BACK = "content-type", "retry-after", "www-authenticate"
_DEFER = "respond-async"


@router.post(
    "/v1/datasets/{id}/events",
    response_model=api.EventReceipt,
    responses={202: {"description": "They are deferred.", "model": api.EventReceipt}},
)
async def send_events(
    id: str,
    batch: api.EventBatch,
    http: Request,
    prefer: Annotated[
        list[str] | None, Header(description=f"With `{_DEFER}`, they may wait here for the master.")
    ] = None,
    idempotency_key: Annotated[
        str | None, Header(description="Gives the events without ids the same ones in a retry.")
    ] = None,
) -> Response:
    """Pass events on to the master, or keep them until it is back."""
    store: ReplicaModels = http.state.models
    may_wait = _DEFER in re.findall(r"[\w-]+", ",".join(prefer or ()).lower())
    rules = store.manifest.rules.get(id) if may_wait and store.manifest else None
    if not rules and not idempotency_key:
        return await _pass_events_on(id, await http.body(), http, _EVENT_SECONDS)
    # The master may store them and die before it answers, so each needs its id and time first.
    events = _completed(batch.events, idempotency_key or uuid.uuid4().hex, with_times=bool(rules))
    body = batch.model_copy(update={"events": events}).model_dump_json(exclude_none=True).encode()
    if not rules:
        return await _pass_events_on(id, body, http, _EVENT_SECONDS)
    if store.lag() < _AWAY_SECONDS:
        with suppress(Unavailable):
            if (answer := await _pass_events_on(id, body, http, _AWAY_SECONDS)).status_code != 503:
                return answer
    receipt = await run_in_threadpool(_defer, id, events, rules, http)
    applied = {"preference-applied": _DEFER}
    return Response(receipt.model_dump_json(), 202, applied, "application/json")


def _completed(events: list[api.Event], key: str, *, with_times: bool) -> list[api.Event]:
    """Return the events with ids that follow from the key, and with times, where they have none."""
    completed, now = [], datetime.now(UTC)
    for number, event in enumerate(events):
        own = event.id or digest_of(key, (number, event.user, event.item)).hex()
        arrival = now + timedelta(microseconds=number) if with_times else None
        completed.append(event.model_copy(update={"id": own, "time": event.time or arrival}))
    return completed


def _defer(
    name: str, events: list[api.Event], rules: EventRules, http: Request
) -> api.EventReceipt:
    now = time.time()
    deferred = [
        Deferred(checked, digest_of(name, event.id).hex(), now)
        for event, checked in zip(events, rules.checked(events, now), strict=True)
    ]
    added = http.state.models.outbox.add(name, deferred, http.state.settings.max_deferred_events)
    return api.EventReceipt(accepted=added, repeated=len(events) - added, deferred=True)


async def _pass_events_on(id: str, body: bytes, http: Request, seconds: float) -> Response:
    path = f"/v1/datasets/{_escaped(id)}/events"
    answer = await _pass_on(http, path, http.state.settings.credentials, seconds, body)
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


async def _pass_on(
    http: Request, path: str, headers: dict[str, str], seconds: float, body: bytes | None = None
) -> Response:
    settings: ReplicaSettings = http.state.settings
    if settings.model_file:
        raise Conflict("this server has a file and no master, so it cannot store a change")
    try:
        async with http.state.master.request(
            http.method,
            yarl.URL(settings.url + path, encoded=True),
            data=body or await http.body(),
            headers={"content-type": "application/json", **headers},
            timeout=aiohttp.ClientTimeout(seconds, sock_connect=2),
            allow_redirects=False,
        ) as answer:
            kept = {n: v for n, v in answer.headers.items() if n.lower() in _PASSED_BACK}
            if answer.status not in (502, 504):  # which a proxy answers when the master is down
                return Response(await answer.read(), answer.status, kept)
    except (aiohttp.ClientError, TimeoutError):
        pass
    same_ids = ", with the same ids for the events" if path.endswith("/events") else ""
    raise Unavailable(f"the master does not answer; try again{same_ids}")
