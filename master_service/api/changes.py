"""Routes that take events, changes to items and erasures, and those that replicas follow."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response

from coded_als import api
from coded_als.base.npy import write_npz
from coded_als.recommenders.files import to_arrays
from common.bodies import BoundedRoute
from common.downloads import Download, size_of
from common.serving.admission import HANDOVER_PATH, Handover, HandoverReceipt
from common.serving.log import FEED_PATH, MODELS_PATH, Cursor, Feed
from common.shortcut import with_shortcut
from master_service.api.state import Master, MasterState

router = APIRouter(tags=["serving"], route_class=BoundedRoute)


@router.post("/v1/datasets/{id}/events")
@with_shortcut
async def send_events(id: str, request: api.EventBatch, http: Request) -> api.EventReceipt:
    """Store events under a dataset's name. Its models heed them from the next request on."""
    master: MasterState = http.state.master
    return await master.intake.add_events(id, request.events)


@router.patch("/v1/datasets/{id}/items")
def update_items(id: str, request: api.ItemChanges, master: Master) -> api.ItemReceipt:
    """Set cells in the item table of a dataset's name. Its models see them at once."""
    return master.intake.set_cells(id, request.items)


@router.post("/v1/erasures")
async def erase_users(request: api.ErasureRequest, master: Master) -> api.Erasure:
    """Erase users from every dataset, model and event. Replicas follow within moments."""
    return await master.erase([str(user) for user in request.users])


@router.get(FEED_PATH, include_in_schema=False)
def follow(
    cursor: Annotated[Cursor, Query()], master: Master, x_replica: Annotated[str, Header()] = ""
) -> Feed:
    master.replicas.hear(x_replica)
    with master.folder.database.lock:
        feed = master.folder.log.feed(cursor, master.folder.served.named())
        if cursor.behind:
            feed.revisions = master.folder.served.revisions(cursor.behind.split(","))
        feed.rules = master.intake.rules({n for v in feed.versions.values() for n in v.sources})
        feed.splits = {name: each.split for name, each in master.folder.experiments.running.items()}
        return feed


@router.post(HANDOVER_PATH, include_in_schema=False)
def take_over(handover: Handover, master: Master) -> HandoverReceipt:
    return master.intake.take_over(handover)


@router.get(MODELS_PATH + "/{id}", include_in_schema=False)
def copy_model(id: str, master: Master) -> Response:
    write = partial(write_npz, arrays=to_arrays(master.folder.models.read(id)))
    return Download("model.npz", write, size_of(write))
