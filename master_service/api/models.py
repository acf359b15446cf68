"""Routes that list, download and delete models."""

from fastapi import APIRouter
from fastapi.responses import FileResponse

from coded_als.api import ModelInfo, ModelPage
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


@router.get("/{id}/factors", response_class=FileResponse)
def download_model(id: str, master: Master) -> FileResponse:
    """Download a model as a NumPy `.npz` file."""
    path = master.folder.models.path(id)
    name = f"{path.parent.name}.npz"
    return FileResponse(path, media_type="application/octet-stream", filename=name)
