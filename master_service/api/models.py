"""Routes that name, list, evaluate, download and delete models."""

from functools import partial
from urllib.parse import quote

from fastapi import APIRouter, Response

from coded_als.api import EvaluateRequest, Evaluation, ModelChoice, ModelInfo, ModelPage
from coded_als.base.npy import write_npz
from coded_als.schema.base import Name
from common.bodies import BoundedRoute
from common.downloads import Download, size_of
from common.serving.live import with_changed_cells
from common.serving.routes import using
from master_service.api.state import Force, Limit, Master, Offset

router = APIRouter(prefix="/v1/models", tags=["models"], route_class=BoundedRoute)
_EVALUATION_BYTES = 120  # for each test row
_EVALUATION_WAIT_SECONDS = 300


@router.get("")
def list_models(master: Master, limit: Limit = 100, offset: Offset = 0) -> ModelPage:
    """List the models, newest first."""
    shelf = master.folder.models
    found = [shelf.described(model) for model in shelf.records.newest(limit, offset)]
    return ModelPage(models=found, total=shelf.records.count())


@router.get("/{id}")
def get_model(id: str, master: Master) -> ModelInfo:
    """Return a model's objective and size, and the job that trained it."""
    return master.folder.models.described(master.folder.models.get(id))


@router.put("/{id}")
def name_model(id: Name, choice: ModelChoice, master: Master) -> ModelInfo | None:
    """Move the name in the path to a model, to promote it or to roll back. Null frees the name."""
    shelf = master.folder.models
    moved = shelf.move_name(id, choice.model)
    return moved and shelf.described(moved)


@router.delete("/{id}", status_code=204)
def delete_model(id: str, master: Master, force: Force = False) -> None:
    """Delete a model. One that has a name needs `force`."""
    id = master.folder.models.id_of(id)
    with master.unless_needed(id):
        master.folder.models.delete(id, force=force)


@router.get("/{id}/factors", response_class=Response)
def download_model(id: str, master: Master) -> Download:
    """Download a model as a NumPy `.npz` file: as it was trained, with its present item table."""
    with master.folder.models.files_lock:
        edition = master.folder.served.edition(id)
        data = master.folder.models.read(edition.model)
    data = with_changed_cells(data, edition, master.folder.log.reader)
    write = partial(write_npz, arrays=data.as_arrays())
    return Download(f"{quote(edition.model)}.npz", write, size_of(write))


@router.post("/{id}/evaluate", tags=["serving"])
def evaluate(id: str, request: EvaluateRequest, master: Master) -> Evaluation:
    """Measure a model on an uploaded dataset of test ratings."""
    with using(master.folder.served, id) as model:
        test = master.folder.datasets.ratings(request.dataset)
        size = _EVALUATION_BYTES * test.entries
        with master.memory.claimed(size, "an evaluation", _EVALUATION_WAIT_SECONDS):
            return model.evaluate(test, request.k, relevant_from=request.relevant_from)
