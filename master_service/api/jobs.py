"""Routes that submit, follow, cancel, retry and delete jobs."""

import asyncio
from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, Header, HTTPException, Query, Request, Response
from fastapi.sse import EventSourceResponse, ServerSentEvent

from coded_als.api import Job, JobPage, JobSpec, RoundPage
from coded_als.base.errors import Conflict, Problem
from common.bodies import BoundedRoute
from master_service.api.released_clients import job_for, page_for, unsearched_for
from master_service.api.state import Limit, Master, Offset

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], route_class=BoundedRoute)

_EVENT_BATCH = 500  # bounds how many rounds an event stream holds in memory


@router.post("", status_code=202)
async def submit_job(
    spec: JobSpec,
    master: Master,
    request: Request,
    response: Response,
    idempotency_key: Annotated[
        str | None,
        Header(max_length=255, description="A retry with the same key gets the same job."),
    ] = None,
) -> Job:
    """Queue a job. A repeated Idempotency-Key gives the first job again."""
    submit = partial(master.queue.submit, spec, idempotency_key, unsearched_for(request, spec))
    try:
        job = await asyncio.to_thread(submit)
    except Conflict:
        await master.pool.refresh()  # the missing workers may have just started
        job = await asyncio.to_thread(submit)
    response.headers["location"] = f"{request.scope['root_path']}{router.prefix}/{job.id}"
    return job


@router.get("", response_model=JobPage)
def list_jobs(
    request: Request,
    master: Master,
    limit: Limit = 100,
    offset: Offset = 0,
    key: Annotated[str | None, Query(description="Only the job that holds this key.")] = None,
    name: Annotated[str | None, Query(description="The name that goes with `key`.")] = None,
) -> JobPage | Response:
    """List the jobs, newest first."""
    store = master.queue.store
    if name and not key:
        raise Problem("name says whose key is meant, so it needs key")
    if key:
        found = [*filter(None, [store.with_key(name, key)])]
        return JobPage(jobs=found, total=len(found))
    return page_for(request, JobPage(jobs=store.newest(limit, offset), total=store.count()))


@router.get("/{id}", response_model=Job)
async def get_job(
    id: str,
    request: Request,
    master: Master,
    wait: Annotated[float, Query(ge=0, le=3600, description="Seconds to wait for its end.")] = 0,
) -> Job | Response:
    """Return a job's state, after waiting up to `wait` seconds for it to end."""
    return job_for(request, await master.queue.wait(id, wait))


@router.post("/{id}/cancel", response_model=Job)
async def cancel_job(id: str, request: Request, master: Master) -> Job | Response:
    """Stop the job and free its shares. A job that has ended stays as it is."""
    await asyncio.to_thread(master.queue.cancel, id)
    return job_for(request, await master.queue.wait(id, 5))


@router.post("/{id}/retry", status_code=202, response_model=Job)
async def retry_job(id: str, request: Request, master: Master) -> Job | Response:
    """Queue a failed job again, from its checkpoint; or a cancelled one, from the start."""
    await master.pool.refresh()
    spec = (await asyncio.to_thread(master.queue.store.get, id)).spec
    job = await asyncio.to_thread(master.queue.retry, id, unsearched_for(request, spec))
    return job_for(request, job, 202)


@router.delete("/{id}", status_code=204)
def delete_job(id: str, master: Master) -> None:
    """Forget a job that has ended, and its rounds. Its model stays."""
    with master.unless_needed(id):
        master.queue.store.delete(id)
        master.folder.drop_checkpoints(id)


@router.get("/{id}/rounds")
def list_rounds(
    id: str,
    master: Master,
    limit: Limit = 1000,
    offset: Offset = 0,
    answers: Annotated[bool, Query(description="False leaves them out, for a short page.")] = True,
    slowest: Annotated[bool, Query(description="List the slowest first.")] = False,
) -> RoundPage:
    """List a job's rounds, oldest first, with who answered when and who was cancelled."""
    store = master.queue.store
    rounds = (store.slowest_rounds if slowest else store.rounds)(id, limit, offset)
    for record in [] if answers else rounds:
        record.answers = []
    return RoundPage(rounds=rounds, total=master.queue.store.get(id).rounds)


_LastEvent = Annotated[
    int, Header(ge=0, le=10**9, description="Resume after the event with this id.")
]


def _with_news(id: str, master: Master, last_event_id: _LastEvent = 0) -> str:
    """Return the job's id, or answer 404 or 204, which a stream cannot do once it has begun."""
    job = master.queue.store.get(id)
    if job.ended and last_event_id > job.rounds:
        raise HTTPException(204)  # after anything else, a browser would connect again
    return job.id


@router.get(
    "/{id}/events",
    response_class=EventSourceResponse,
    responses={204: {"description": "The job has ended, and `Last-Event-ID` is its last event's."}},
)
async def follow_job(
    job_id: Annotated[str, Depends(_with_news)],
    master: Master,
    last_event_id: _LastEvent = 0,
) -> AsyncIterator[ServerSentEvent]:
    """Stream a `round` event for each round and a `job` event for each change, until the end."""
    sent, shown = last_event_id, None
    while True:
        job = await master.queue.wait(job_id, 0.2 if shown else 0)
        while sent < job.rounds:
            rounds = await asyncio.to_thread(master.queue.store.rounds, job_id, _EVENT_BATCH, sent)
            if not rounds:  # the job was deleted meanwhile
                return
            for record in rounds:
                yield ServerSentEvent(event="round", id=str(record.number), data=record)
            sent = rounds[-1].number
        if job != shown:
            shown = job
            yield ServerSentEvent(
                event="job", data=job, id=str(job.rounds + 1) if job.ended else None
            )
        if job.ended:
            return
