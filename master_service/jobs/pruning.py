"""Deletes the old records, and the events, that nothing needs any more."""

from collections import Counter
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta

from coded_als.api import Dataset, Inventory, Job, ModelInfo, PruneRequest
from coded_als.schema.base import Shelved
from master_service.jobs.store import JobStore
from master_service.storage.folder import DataFolder

_Record = Dataset | ModelInfo | Job


def prune_records(folder: DataFolder, request: PruneRequest, in_use: Collection[str]) -> Inventory:
    """Delete the old records that nothing needs, unless it is a dry run, and return their ids."""
    store = JobStore(folder.database)
    # Files go only once the transaction has ended.
    with (
        folder.datasets.keeping_files(),
        folder.models.keeping_files(),
        folder.models.files_lock,
        folder.renaming(),
    ):
        pruned, keyed = _old_records(folder, request, in_use)
        if request.dry_run:
            return pruned
        for shelf, ids in ((folder.models, pruned.models), (folder.datasets, pruned.datasets)):
            for record_id in ids:
                shelf.delete(record_id)
    # Jobs come after the files, since a full disk may have no room to record so many rows' end.
    for delete, ids in ((store.delete, pruned.jobs), (store.drop_rounds, keyed)):
        for job_id in ids:
            with folder.database.transaction(synced=False):
                delete(job_id)
            folder.drop_checkpoints(job_id)
    return pruned


def prune_log(folder: DataFolder) -> None:
    with folder.renaming():
        models = {model.id: model for model in folder.models.records.all()}
        needed = _events_taken_in(folder, list(models.values()))
        folder.log.give_up(needed)
        # A rollback to a candidate whose later events are gone would lose them.
        for name, holder in folder.models.names.items():
            former = folder.models.way_back(models[holder], name)
            way_back = [
                each
                for each in former
                if each in models
                and not (
                    _is_candidate(folder, models[each])
                    and models[each].events_until.get(name, 0) < needed.get(name, 0)
                )
            ]
            if way_back != former:
                models[holder].before[name] = way_back
                folder.models.records.put(models[holder])
    folder.log.sweep()


def _old_records(
    folder: DataFolder, request: PruneRequest, in_use: Collection[str]
) -> tuple[Inventory, list[str]]:
    """Return what to delete, and the old jobs that stay only for their keys."""
    datasets, models = folder.datasets.records.all(), folder.models.records.all()
    named = {version.model for version in folder.served.named().values()}
    spared = {*in_use, *named, *folder.datasets.names.values()}
    spared |= {each for model in models if model.id in named for each in _datasets_of(model)}
    pruned = Inventory(models=_expired(models, request, spared))
    gone = set(pruned.models)
    kept = [model for model in models if model.id not in gone]
    spared |= {each for model in kept if _names_of(model) for each in _datasets_of(model)}
    pruned.datasets = _expired(datasets, request, spared)
    jobs = JobStore(folder.database).prunable()
    old = _expired(jobs, request, spared | {model.job for model in kept})
    # A job that succeeded with a key stays, or a repeated request would train again.
    keyed = {job.id for job in jobs if job.spec.key and job.model}
    pruned.jobs = [job for job in old if job not in keyed]
    return pruned, [job for job in old if job in keyed]


def _events_taken_in(folder: DataFolder, models: list[ModelInfo]) -> dict[str, int]:
    """Return for each name the last event that is in every dataset and model it has or had.

    A candidate holds no events back, or one that was forgotten would keep them all for ever.
    """
    until: dict[str, int] = {}
    datasets = {dataset.id: dataset for dataset in folder.datasets.records.all()}
    claims: list[tuple[Shelved, set[str]]] = []
    candidates = {model.dataset: model for model in models if _is_candidate(folder, model)}
    tried = [(e.name, folder.models.id_of(e.model)) for e in folder.experiments.running.values()]
    for dataset in datasets.values():
        names = set(folder.datasets.names_of(dataset.id))
        is_aside = dataset.id in candidates and names <= {candidates[dataset.id].trained_as}
        claims.append((dataset, names if is_aside else names.union(dataset.events_until)))
    for model in models:
        names = set(folder.models.names_of(model.id))
        names |= {name for name, other in tried if other == model.id}
        if not _is_candidate(folder, model):
            names.add(
                folder.served.dataset_name(model.dataset, model.dataset_name, model.trained_as)
            )
            names |= model.events_until.keys()
        claims += [(each, names) for each in (model, datasets.get(model.dataset or "")) if each]
    for record, names in claims:
        for name in names:
            position = record.events_until.get(name, 0)
            until[name] = min(position, until.get(name, position))
    return until


def _is_candidate(folder: DataFolder, model: ModelInfo) -> bool:
    """Return whether the model's only name is a candidate's."""
    names = folder.models.names_of(model.id)
    return len(names) == 1 and folder.served.is_candidate(model, names[0])


def _datasets_of(model: ModelInfo) -> list[str]:
    return list(filter(None, [model.dataset, *model.promoted_on.values()]))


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
