"""Routes that name, list, evaluate, download and delete models."""

from functools import partial
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Query, Request, Response

from coded_als.api import (
    CompareRequest,
    Comparison,
    EvaluateRequest,
    Evaluation,
    ModelChoice,
    ModelInfo,
    ModelPage,
    Move,
    PromoteRequest,
)
from coded_als.base.npy import write_npz
from coded_als.evaluation.comparison import compare
from coded_als.schema.base import Name
from common.bodies import BoundedRoute
from common.downloads import Download, size_of
from common.serving.cells import model_with_cells
from common.serving.routes import using
from master_service.api.released_clients import model_file_for, model_for
from master_service.api.state import Force, Limit, Master, Offset
from master_service.jobs.promotion import promote, roll_back

router = APIRouter(prefix="/v1/models", tags=["models"], route_class=BoundedRoute)
_EVALUATION_BYTES = 120  # for each test row
_EVALUATION_WAIT_SECONDS = 300


@router.get("")
def list_models(
    master: Master,
    limit: Limit = 100,
    offset: Offset = 0,
    name: Annotated[
        str | None, Query(description="Only those that have, had or are for it.")
    ] = None,
) -> ModelPage:
    """List the models, newest first."""
    shelf = master.folder.models
    if name is not None:
        own = shelf.of_name(name)
        return ModelPage(models=[*map(shelf.described, own[offset:][:limit])], total=len(own))
    found = [shelf.described(model) for model in shelf.records.newest(limit, offset)]
    return ModelPage(models=found, total=shelf.records.count())


@router.get("/{id}")
def get_model(id: str, request: Request, master: Master) -> ModelInfo:
    """Return a model's objective and size, and the job that trained it."""
    return model_for(request, master.folder.models.described(master.folder.models.get(id)))


@router.put("/{id}")
def name_model(id: Name, choice: ModelChoice, master: Master) -> ModelInfo | None:
    """Move the name in the path to a model, to promote it or to roll back. Null frees the name."""
    shelf = master.folder.models
    moved = shelf.move_name(id, choice.model)
    return moved and shelf.described(moved)


@router.post("/{id}/promote")
def promote_model(id: Name, request: PromoteRequest, master: Master) -> Move:
    """Move the name in the path to a model, and to its dataset if that loses no rows."""
    return promote(master.folder, id, request.model)


@router.post("/{id}/rollback")
def roll_back_model(id: Name, master: Master) -> Move:
    """Move the name in the path to the model that had it before, and to that one's dataset."""
    return roll_back(master.folder, id)


@router.delete("/{id}", status_code=204)
def delete_model(id: str, master: Master, force: Force = False) -> None:
    """Delete a model. One that has a name needs `force`."""
    id = master.folder.models.id_of(id)
    with master.unless_needed(id):
        master.folder.models.delete(id, force=force)


@router.get("/{id}/factors", response_class=Response)
def download_model(id: str, request: Request, master: Master) -> Download:
    """Download a model as a NumPy `.npz` file: as it was trained, with its present item table."""
    with master.folder.models.files_lock:
        version = master.folder.served.version(id)
        data = master.folder.models.read(version.model)
    cells = master.folder.log.reader.cells(version.sources)
    data = model_with_cells(data, data, cells, version.cells_until)
    write = partial(write_npz, arrays=model_file_for(request, data))
    return Download(f"{quote(version.model)}.npz", write, size_of(write))


@router.post("/{id}/evaluate", tags=["serving"])
def evaluate(id: str, request: EvaluateRequest, master: Master) -> Evaluation:
    """Measure a model on an uploaded dataset of test ratings."""
    with using(master.folder.served, id) as model:
        test = master.folder.datasets.ratings(request.dataset)
        size = _EVALUATION_BYTES * test.entries
        with master.memory.claimed(size, "an evaluation", _EVALUATION_WAIT_SECONDS):
            return model.evaluate(test, **request.model_dump(exclude={"dataset"}))


@router.post("/{id}/compare", tags=["serving"])
def compare_models(id: str, request: CompareRequest, master: Master) -> Comparison:
    """Measure this model and another on the same uploaded test ratings."""
    first, second = map(master.folder.models.read, (id, request.other))
    test = master.folder.datasets.ratings(request.dataset)
    size = _EVALUATION_BYTES * (test.entries + request.k * len(test.user_ids))
    with master.memory.claimed(size, "a comparison", _EVALUATION_WAIT_SECONDS):
        return compare(first, second, test, request.k, request.relevant_from, request.repeats)
