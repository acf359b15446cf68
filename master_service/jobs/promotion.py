"""Moves a name's model and its dataset together: forward to a candidate, or back."""

from coded_als.api import ModelInfo, Move
from coded_als.base.errors import Conflict
from master_service.jobs.refresh import check_item_table
from master_service.storage.folder import DataFolder


def promote(folder: DataFolder, name: str, other: str) -> Move:
    with folder.renaming():
        model, datasets = folder.models.get(other), folder.datasets
        if (
            name in datasets.names
            and name not in model.before
            and model.dataset in datasets.records.ids()
        ):
            served, own = datasets.get(name), datasets.get(model.dataset or "")
            if own.extends_name == name and own.id != served.id:  # it is a candidate for the name
                if own.extends != served.id:
                    raise Conflict(
                        f"{name!r} has been refreshed or rolled back since {other!r} was made from "
                        "it, and this would undo that; make the candidate again"
                    )
                check_item_table(served, own)
        return _move(folder, name, model)


def roll_back(folder: DataFolder, name: str) -> Move:
    with folder.renaming():
        models, stored = folder.models, folder.models.records.ids()
        for earlier in models.way_back(models.get(name), name):
            if earlier in stored:
                return _move(folder, name, models.get(earlier))
    raise Conflict(
        f"no model that had the name {name!r} before is left; `coded-als models` lists all"
    )


def _move(folder: DataFolder, name: str, model: ModelInfo) -> Move:
    models, datasets = folder.models, folder.datasets
    former = {"former_model": models.names.get(name), "former_dataset": datasets.names.get(name)}
    dataset = model.dataset if model.dataset in datasets.records.ids() else None
    if name in datasets.names and not dataset:
        raise Conflict(
            f"the dataset of {model.id} is gone, so nothing has moved; `coded-als name {name} "
            f"{model.id}` moves the model alone"
        )
    models.move_name(name, model.id)
    if dataset:
        datasets.move_name(name, dataset)
    return Move(name=name, model=model.id, dataset=dataset, **former)
