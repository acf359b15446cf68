"""What makes a job a refresh, and what must still hold when it ends.

A refresh trains on an extension of a name's dataset, to replace that name's model and dataset.
"""

from contextlib import suppress
from datetime import UTC, datetime

from coded_als.api import Dataset, Finding, Job, JobSpec, ModelInfo, Standing
from coded_als.base.errors import Conflict, NotFound, Problem
from master_service.jobs.store import JobStore
from master_service.storage.folder import DataFolder


def refreshed_by(spec: JobSpec, folder: DataFolder) -> Standing | None:
    """Return the name, dataset and model that a job refreshes, or None if it is no refresh.

    The request may state them. Otherwise a job is a refresh if its dataset extends a name that has
    a model, and it gives that same name to both its model and its dataset.
    """
    dataset, name, found = folder.datasets.get(spec.dataset), spec.name, spec.refreshes
    is_refresh = name in folder.models.names and name == spec.dataset_name == dataset.extends_name
    if not found and name and dataset.extends and is_refresh:
        found = Standing(name=name, dataset=dataset.extends, model=folder.models.id_of(name))
    if spec.guard and not found:
        raise Problem("guard checks a refresh; extend a name's dataset, and give the job that name")
    return found and found.model_copy(update={"model": folder.models.get(found.model).id})


def dataset_name_of(job: Job, dataset: Dataset) -> str | None:
    """Return the name of the job's dataset, as far as the request tells it."""
    if job.refreshes:
        return job.refreshes.name
    return job.spec.dataset_name or job.named.get("dataset", dataset.extends_name)


def live_name(job: Job, folder: DataFolder) -> str:
    """Return the name whose events and item changes will reach the job's model."""
    own = dataset_name_of(job, folder.datasets.get(job.spec.dataset))
    return folder.served.dataset_name(job.spec.dataset, own, job.spec.name)


def check_unchanged(job: Job, folder: DataFolder) -> None:
    """Raise Conflict if the job's names have moved since it began, as it would undo that move."""
    spec, datasets, start = job.spec, folder.datasets, job.refreshes
    own = datasets.get(spec.dataset)
    if not (name := spec.dataset_name) or name != own.extends_name:
        return
    now = datasets.id_of(name)
    has_moved = now not in (own.extends, own.id)
    if start:
        has_moved |= own.extends != start.dataset or folder.models.id_of(name) != start.model
    elif spec.name and spec.name == job.named.get("initial_model"):
        has_moved |= folder.models.id_of(spec.name) != spec.initial_model
    if has_moved:
        raise Conflict(
            f"the name {name!r} has moved since this refresh began, by another refresh or a "
            "rollback; this job changed nothing, so send its file again"
        )
    check_item_table(datasets.get(now), own)


def check_item_table(served: Dataset, successor: Dataset) -> None:
    """Refuse a successor that was made before the served dataset got its present item table."""
    ours, theirs = (
        (each.item_table and each.item_table.uploaded) or datetime.min.replace(tzinfo=UTC)
        for each in (successor, served)
    )
    if theirs > ours:
        raise Conflict(
            f"{served.id} has been given an item table since this refresh began, which would be "
            "lost; nothing has changed, so refresh again"
        )


def findings_before(job: Job, folder: DataFolder) -> list[Finding]:
    """Return what is odd about a refresh's data, which is known before any training."""
    assert job.refreshes
    findings, name = folder.datasets.get(job.spec.dataset).findings, job.refreshes.name
    served = folder.models.get(job.refreshes.model)
    if later := rolled_back_from(folder, name, served, job.refreshes.dataset):
        detail = (
            f"the model {name!r} was rolled back, and its dataset was not: it still has the rows "
            f"that {later} was trained on. To drop those, run `coded-als promote {name} {name}`, "
            "and refresh again"
        )
        return [*findings, Finding(check="rollback", detail=detail)]
    return findings


def rolled_back_from(folder: DataFolder, name: str, served: ModelInfo, dataset: str) -> str | None:
    """Return the later model that a name had, if it went back to this one but kept its dataset."""
    gave_it_a_name = "json_extract(document, '$.spec.dataset') = ? AND "
    gave_it_a_name += "json_extract(document, '$.spec.dataset_name') IS NOT NULL AND "
    gave_it_a_name += "+json_extract(document, '$.state') = 'succeeded'"
    # Walk back to the served model's dataset, and find the jobs that moved a name along the way.
    later: list[Job] = []
    with suppress(NotFound):
        while dataset != served.dataset_under(name):
            later += JobStore(folder.database).select(f"WHERE {gave_it_a_name}", dataset)
            dataset = folder.datasets.get(dataset).extends or ""
    is_rolled_back = later and served.dataset and later[0].created > served.created
    return later[0].model if is_rolled_back else None
