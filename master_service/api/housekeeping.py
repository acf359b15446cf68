"""Routes that prune, back up and restore what a master stores."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from coded_als.api import Dataset, Inventory, Job, ModelInfo, PruneRequest
from coded_als.base.errors import Conflict
from coded_als.schema.base import Shelved
from common.bodies import BoundedRoute
from common.downloads import Download
from master_service.api.state import Master, MasterState
from master_service.api.uploads import TAKES_FILE, received
from master_service.jobs.erasure import is_unfinished
from master_service.storage.backups import check_empty, restore_backup, write_backup
from master_service.storage.folder import DataFolder

router = APIRouter(prefix="/v1", tags=["housekeeping"], route_class=BoundedRoute)
_Record = Dataset | ModelInfo | Job


@router.post("/prune")
async def prune(request: PruneRequest, master: Master) -> Inventory:
    """Delete old datasets, models and ended jobs, and return their ids.

    Events go too, once every dataset and model that stays has taken them in.
    """
    pruned = await run_in_threadpool(_prune, request, master)
    for dataset in [] if request.dry_run else pruned.datasets:
        await master.pool.free_dataset(dataset)
    return pruned


@router.get("/backup", response_class=Response)
async def backup(master: Master) -> Download:
    """Download all datasets, models, jobs, names and events as they are now, as one tar file."""
    return Download("coded-als-backup.tar", partial(write_backup, master.folder))


@router.post("/restore", openapi_extra=TAKES_FILE)
async def restore(request: Request, master: Master) -> Inventory:
    """Fill an empty master from a backup. Its unfinished jobs go on."""
    await run_in_threadpool(check_empty, master.folder)
    async with received(request, master, limit=math.inf) as upload, master.folder.awaited_turn():
        restored = await run_in_threadpool(restore_backup, master.folder, upload.path)
    if await run_in_threadpool(is_unfinished, master.folder):
        await master.erase([])  # finishes the erasure that the backup holds
    await run_in_threadpool(master.queue.look_again)
    return restored


def _prune(request: PruneRequest, master: MasterState) -> Inventory:
    """Delete the old records that nothing needs, unless it is a dry run, and return their ids."""
    folder, jobs = master.folder, master.queue.store
    with master.queue.paused() as needed:
        datasets, models = folder.datasets.records.all(), folder.models.records.all()
        named = [model for model in models if folder.models.names_of(model.id)]
        spared = {*needed, *+master.being_extended}  # `+` drops the counts of 0
        spared |= {dataset.id for dataset in datasets if folder.datasets.names_of(dataset.id)}
        spared |= {each for model in named for each in (model.id, model.dataset) if each}
        pruned = Inventory(models=_expired(models, request, spared))
        kept = [model for model in models if model.id not in pruned.models]
        spared |= {model.dataset for model in kept if model.dataset and _names_of(model)}
        pruned.datasets = _expired(datasets, request, spared)
        # A job that succeeded with a key stays, or a repeated request would train again.
        keyed = {job.id for job in jobs.all() if job.spec.key and job.model}
        pruned.jobs = _expired(jobs.all(), request, spared | keyed | {model.job for model in kept})
        if request.dry_run:
            return pruned
        for shelf, ids in ((folder.models, pruned.models), (folder.datasets, pruned.datasets)):
            for record_id in list(ids):
                try:
                    shelf.delete(record_id)
                except Conflict:  # it has just been given a name
                    ids.remove(record_id)
        for job_id in pruned.jobs:
            jobs.delete(job_id)
            folder.drop_checkpoints(job_id)
    with folder.database.lock:
        folder.log.prune(_events_taken_in(folder))
    return pruned


def _events_taken_in(folder: DataFolder) -> dict[str, int]:
    """Return for each name the last event that is in every dataset and model it has or had."""
    until: dict[str, int] = {}
    datasets = {dataset.id: dataset for dataset in folder.datasets.records.all()}
    claims: list[tuple[Shelved, list[str]]] = [
        (dataset, folder.datasets.names_of(dataset.id)) for dataset in datasets.values()
    ]
    for model in folder.models.records.all():
        names = [folder.served.dataset_name(model), *folder.models.names_of(model.id)]
        claims += [(each, names) for each in (model, datasets.get(model.dataset or "")) if each]
    for record, names in claims:
        for name in {*names, *record.events_until}:
            position = record.events_until.get(name, 0)
            until[name] = min(position, until.get(name, position))
    return until


def _expired(newest_first: Sequence[_Record], request: PruneRequest, spared: set[str]) -> list[str]:
    """Return the ids to delete: old, not spared, and not among the newest `keep` of any name."""
    limit = datetime.now(UTC) - timedelta(days=request.older_than_days or 0)
    due, newer = [], Counter[str]()
    for record in newest_first:
        names = _names_of(record) or {""}
        is_kept = any(newer[name] < (request.keep or 0) for name in names)
        if not is_kept and record.created <= limit and record.id not in spared:
            due.append(record.id)
        newer.update(names)
    return due


def _names_of(record: _Record) -> set[str]:
    """Return the names that a record has, had or was meant for."""
    if isinstance(record, Job):
        given = {record.spec.name}
    elif isinstance(record, ModelInfo):
        given = {record.trained_as, *record.before}
    else:
        given = {record.extends_name, *record.events_until}
    return set(filter(None, given))
