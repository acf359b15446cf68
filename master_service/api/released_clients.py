"""All that the master does differently for the clients of earlier releases.

    release  its User-Agent   opens model files up to format
    0.1.0    python-httpx/…   1
    0.2.0    coded-als        2
    0.3.0    coded-als        4
    later    coded-als/0.4.0  and so on

So a plain httpx caller may be 0.1.0, and 0.3.0 sends the very same bytes as 0.2.0 unless it uses
something that 0.2.0 lacks. Such a request is answered in a way that suits both.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from fastapi import Request
from fastapi.responses import JSONResponse

from coded_als.api import Job, JobOptions, JobPage, JobSpec, ModelInfo
from coded_als.base.texts import is_variable, unpacked
from coded_als.recommenders.files import to_arrays
from coded_als.recommenders.recommender import Recommender
from coded_als.schema.jobs import NEW_IN_0_4
from coded_als.schema.options import FIRST_RELEASE_RANK

# The fields of `JobSpec` that 0.3.0 has and 0.2.0 lacks.
NEW_IN_0_3 = frozenset(
    {"next", "cutoff", "recency", "transitions", "popularity", "attributes"}
    | {"refreshes", "guard", "key"}
)
# The first page of 20 jobs (the command of 0.1.0), of 100 (its method) and of 1,000 (the most).
_FIRST_CLIENTS_QUERIES = [f"limit={size}&offset=0" for size in (20, 100, 1000)]
_VARIABLE_IDS_FORMAT = 3
_MOST_PADDED_BYTES = 1 << 30  # beyond this, padding would harm the clients that do not need it


def unsearched_for(request: Request, spec: JobSpec) -> list[str]:
    """Return the options that a search must leave alone, so that the caller can open its model."""
    if not spec.tune or not _may_be_0_2(request):
        return []
    used = {*spec.model_dump(exclude_defaults=True), *(spec.tune.fixed or ())}
    # A search chooses `recency` and `transitions` only with `next`, which 0.2.0 cannot ask for.
    return [] if used & NEW_IN_0_3 else ["popularity"]


def job_for(request: Request, job: Job, status: int = 200) -> Job | JSONResponse:
    """Return a job in a form that the caller can read."""
    if _may_be_0_2(request) and _fixes_later_options(job):
        return JSONResponse(_with_fixed_implied(job), status)
    return job


def page_for(request: Request, page: JobPage) -> JobPage | JSONResponse:
    """Return a page of jobs that the caller can read. One job that it refused would spoil all."""
    if _may_be_0_1(request) and request.url.query in _FIRST_CLIENTS_QUERIES:
        return JobPage(jobs=[_with_rank_capped(job) for job in page.jobs], total=page.total)
    if _may_be_0_2(request) and any(map(_fixes_later_options, page.jobs)):
        jobs = [_with_fixed_implied(job) for job in page.jobs]
        return JSONResponse({"total": page.total, "jobs": jobs})
    return page


def model_for(request: Request, model: ModelInfo) -> ModelInfo:
    """Return a model's record with only those `options` that the caller's refresh can pass on."""
    if not (model.options and _may_be_0_2(request)):
        return model
    options = {name: value for name, value in model.options.items() if name not in NEW_IN_0_4}
    return model.model_copy(update={"options": options})


def model_file_for(request: Request, model: Recommender) -> dict[str, Any]:
    """Return the arrays of a model's file, in an earlier format if only its long ids prevent that.

    Ids of variable length are then left as they are, and `write_npz` pads them as it writes.
    """
    arrays = to_arrays(model)
    may_be_early = _may_be_0_1(request) or _may_be_0_2(request)
    if not may_be_early or arrays["format_version"] != _VARIABLE_IDS_FORMAT:
        return arrays
    long_ids = filter(is_variable, (model.user_ids, model.item_ids))
    if sum(4 * len(ids) * np.strings.str_len(ids).max() for ids in long_ids) > _MOST_PADDED_BYTES:
        return arrays
    no_ids = np.array([], str)
    earlier = replace(model, user_ids=no_ids, item_ids=no_ids).file_format
    return unpacked(arrays) | {"format_version": earlier}


def _may_be_0_1(request: Request) -> bool:
    return request.headers.get("user-agent", "").startswith("python-httpx/")


def _may_be_0_2(request: Request) -> bool:
    return request.headers.get("user-agent") == "coded-als"


def _with_rank_capped(job: Job) -> Job:
    """Return the job with a rank that 0.1.0 accepts, and a note if that is not the true one."""
    if job.spec.rank <= FIRST_RELEASE_RANK:
        return job
    note = f"this job's rank is {job.spec.rank}, which this client cannot show; upgrade coded-als"
    spec = job.spec.model_copy(update={"rank": FIRST_RELEASE_RANK})
    return job.model_copy(update={"spec": spec, "notes": [*job.notes, note]})


def _fixes_later_options(job: Job) -> bool:
    """Return whether `tune.fixed` names an option that 0.2.0 lacks, and so refuses."""
    return bool(job.spec.tune and NEW_IN_0_3.intersection(job.spec.tune.fixed or ()))


def _with_fixed_implied(job: Job) -> dict[str, Any]:
    """Return the job as JSON, with the fixed options alone in its spec if 0.2.0 needs that.

    Where `tune.fixed` is null, a client fills it with those options of the spec that it knows. So
    0.2.0 accepts the job, and 0.3.0 still sees the whole list.
    """
    document = job.model_dump(mode="json")
    if _fixes_later_options(job):
        spec = document["spec"]
        stated = {*spec["tune"]["fixed"], *job.spec.model_dump(exclude_defaults=True)}
        if "objective" not in spec["tune"]["fixed"]:
            stated.discard("objective")  # the client works out the same one
        for name in JobOptions.model_fields.keys() - stated:
            del spec[name]
        spec["tune"]["fixed"] = None
    return document
