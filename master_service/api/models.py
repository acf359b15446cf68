"""Routes that list, download and delete models."""

from functools import partial

from fastapi import APIRouter, Response

from coded_als.api import ModelInfo, ModelPage
from coded_als.internal.npy import write_npz
from master_service.api.downloads import Download, size_of
from master_service.api.state import Limit, Master, Offset

router = APIRouter(prefix="/v1/models", tags=["models"])


@router.get("")
def list_models(master: Master, limit: Limit = 100, offset: Offset = 0) -> ModelPage:
    """List the models, newest first."""
    records = master.folder.models.records
    return ModelPage(models=records.newest(limit, offset), total=records.count())


@router.get("/{id}")
def get_model(id: str, master: Master) -> ModelInfo:
    """Return a model's objective and size, and the job that trained it."""
    return master.folder.models.records.get(id)


@router.delete("/{id}", status_code=204)
def delete_model(id: str, master: Master) -> None:
    with master.queue.unless_needed(id):
        master.folder.models.delete(id)


@router.get("/{id}/factors", response_class=Response)
def download_model(id: str, master: Master) -> Download:
    """Download a model as a NumPy `.npz` file."""
    models = master.folder.models
    id = models.records.get(id).id
    write = partial(write_npz, arrays=models.read(id).as_arrays())
    return Download(f"{id}.npz", write, size_of(write))
