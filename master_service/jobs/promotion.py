"""Moves a name's model and its dataset together: forward to another model, or back."""

from contextlib import suppress

from coded_als.api import Dataset, ModelInfo, Move
from coded_als.base.errors import Conflict, NotFound
from master_service.jobs.refresh import check_item_table, rolled_back_from
from master_service.storage.folder import DataFolder


def promote(folder: DataFolder, name: str, other: str) -> Move:
    """Move a name to a model. Its dataset stays unless the model's can take its place."""
    with folder.renaming():
        model, datasets = folder.models.get(other), folder.datasets
        dataset = model.dataset if model.dataset in datasets.records.ids() else None
        if name in datasets.names:
            served, own = datasets.get(name), datasets.get(dataset) if dataset else None
            if other == name and rolled_back_from(folder, name, model, served.id):
                return _move_back(folder, name, model)  # this completes a rollback
            if own and name not in model.before:
                _check_candidate(folder, name, other, own)
            model.promoted_on.pop(name, None)
            if not own or not _can_replace(folder, served, own):
                model.promoted_on[name] = dataset = served.id
            folder.models.records.put(model)
        return _move(folder, name, model, dataset)


def roll_back(folder: DataFolder, name: str) -> Move:
    with folder.renaming():
        models, stored = folder.models, folder.models.records.ids()
        for earlier in models.way_back(models.get(name), name):
            if earlier in stored:
                return _move_back(folder, name, models.get(earlier))
    raise Conflict(
        f"no model that had the name {name!r} before is left; `coded-als models` lists all"
    )


def _check_candidate(folder: DataFolder, name: str, other: str, own: Dataset) -> None:
    """Refuse a candidate whose own rows the name lacks, if the name has moved on since."""
    served = folder.datasets.get(name)
    if own.extends_name != name or own.id in _lineage(folder, served):
        return
    if own.extends != served.id:
        raise Conflict(
            f"{name!r} has been refreshed or rolled back since {other!r} was made from it, and "
            "this would undo that; make the candidate again"
        )
    check_item_table(served, own)


def _can_replace(folder: DataFolder, served: Dataset, own: Dataset) -> bool:
    """Return whether a name can move from the served dataset to this one, and lose no rows.

    That holds for an extension, and for a later upload if nothing was ever added to the served one.
    """
    if not served.extends and own.created > served.created:
        return True
    return served.id in _lineage(folder, own)


def _lineage(folder: DataFolder, dataset: Dataset) -> list[str]:
    """Return the ids of a dataset and of those that it extends, as far as they are known."""
    ids = [dataset.id]
    with suppress(NotFound):
        while dataset.extends:
            ids.append(dataset.extends)
            dataset = folder.datasets.get(dataset.extends)
    return ids


def _move_back(folder: DataFolder, name: str, model: ModelInfo) -> Move:
    if (dataset := model.dataset_under(name)) in folder.datasets.records.ids():
        return _move(folder, name, model, dataset)
    if name in folder.datasets.names:
        raise Conflict(
            f"the dataset of {model.id} is gone, so nothing has moved; `coded-als name {name} "
            f"{model.id}` moves the model alone"
        )
    return _move(folder, name, model, None)


def _move(folder: DataFolder, name: str, model: ModelInfo, dataset: str | None) -> Move:
    models, datasets = folder.models, folder.datasets
    former = {"former_model": models.names.get(name), "former_dataset": datasets.names.get(name)}
    models.move_name(name, model.id)
    if dataset:
        datasets.move_name(name, dataset)
    return Move(name=name, model=model.id, dataset=dataset, **former)
