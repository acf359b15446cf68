"""Routes that prune, back up and restore what a master stores."""

import math
from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from coded_als.api import Inventory, PruneRequest
from common.bodies import BoundedRoute
from common.downloads import Download
from master_service.api.state import Master, MasterState
from master_service.api.uploads import TAKES_FILE, received
from master_service.jobs.erasure import is_unfinished
from master_service.jobs.pruning import prune_log, prune_records
from master_service.storage.backups import check_empty, restore_backup, write_backup

router = APIRouter(prefix="/v1", tags=["housekeeping"], route_class=BoundedRoute)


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
    with master.queue.paused() as needed:
        in_use = {*needed, *+master.being_extended}  # `+` drops the counts of 0
        pruned = prune_records(master.folder, request, in_use)
    if not request.dry_run:
        prune_log(master.folder)
        master.folder.disk.restock()
    return pruned
