"""Routes by which a new replica starts from this one while the master is away.

They answer as the master's do, from the copy of its log.
"""

from contextlib import closing
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response

from coded_als.base.errors import Unavailable
from coded_als.base.npy import map_arrays, write_npz
from common.bodies import BoundedRoute
from common.downloads import Download, size_of
from common.serving.log import FEED_PATH, MODELS_PATH, Cursor, Feed, Reader, rows_after
from serving_service.folder import Manifest, ReplicaFolder

router = APIRouter(route_class=BoundedRoute, include_in_schema=False)


@router.get(FEED_PATH)
def follow(cursor: Annotated[Cursor, Query()], http: Request) -> Feed:
    folder, manifest = _served(http)
    with closing(Reader(folder.logs / str(manifest.log))) as query:
        query("BEGIN")  # so that the epoch and the rows are of one moment
        [(epoch,)] = query("SELECT value FROM state WHERE key = 'epoch'")
        rows, has_more = rows_after(cursor if cursor.epoch == epoch else Cursor(), query)
    return Feed(
        epoch=epoch,
        starts_anew=cursor.epoch != epoch,
        rows=rows,
        has_more=has_more,
        versions=manifest.versions,
        pruned={},
        rules=manifest.rules,
        splits=manifest.splits,
    )


@router.get(MODELS_PATH + "/{id}")
def copy_model(id: str, x_revision: Annotated[str, Header()], http: Request) -> Response:
    folder, manifest = _served(http)
    for version in manifest.versions.values():
        if (version.model, f"r{version.revision}") == (id, x_revision):
            write = partial(write_npz, arrays=map_arrays(folder.folder_of(version)))
            return Download("model.npz", write, size_of(write))
    raise Unavailable("this replica has another version of the model")


def _served(http: Request) -> tuple[ReplicaFolder, Manifest]:
    store = http.state.models
    if not (store.manifest and store.manifest.log):
        raise Unavailable("this replica has no copy of a master's log")
    return store.folder, store.manifest
