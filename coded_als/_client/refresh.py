"""Starts a refresh, for `Client.refresh` and for the command alike."""

from collections.abc import Mapping
from typing import Any

from coded_als import api
from coded_als._client.jobs import Jobs
from coded_als.factorizations import owners_of
from coded_als.schema.jobs import split_options

# A refresh trains on all of its data, from the model that it replaces.
_NOT_KEPT = "holdout", "split", "cutoff", "initial_model"
# These only choose a pair of factors' test rows, but they are the question that `learn` answers.
_QUESTION = "next", "horizon"


def start_refresh(
    client: Jobs, name: str, data: object, changes: Mapping[str, Any]
) -> tuple[api.Job, api.Dataset | None]:
    """Return the job and its new dataset; or an earlier job that holds the key, and None."""
    options = dict(changes)
    target = options.pop("candidate", None) or name
    if options.get("key") and (earlier := client.job_with_key(target, options["key"])):
        return earlier, None
    # Both ids are taken before the upload, which may be long, and the job holds the name to them.
    model = client.model(name)
    start = {"name": name, "model": model.id, "dataset": client.dataset(name).id}
    own = model.options or client.download(model).options.model_dump(exclude_defaults=True)
    objective = options.get("objective", model.objective)
    dropped = _NOT_KEPT if model.learning else _NOT_KEPT + _QUESTION
    kept = {
        option: value
        for option, value in own.items()
        if option not in dropped and objective in (owners_of(option) or [objective])
    }
    if "learn" in kept and "repeats" in options:
        kept["learn"] = {}  # which then takes the new `repeats`
    is_same_shape = not model.learning and options.get("rank", model.rank) == model.rank
    initial = model.id if is_same_shape and options.get("learn") is None else None
    usual = {"name": target, "extends": name, "initial_model": initial, "refreshes": start}
    uploading, training = split_options(kept | usual | options)
    dataset = client.upload(data, **uploading)
    job = client.submit(dataset, **training)
    if job.spec.dataset != dataset.id:  # another run with the same key came first
        client.delete_dataset(dataset)
        return job, None
    return job, dataset
