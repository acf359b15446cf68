"""Keeps the first release's client able to list jobs.

It refuses a whole list if one job's rank is above the 1,024 that it knows. Later clients name
themselves, so it is known by httpx's own name and by the two parameters that it always sends.
"""

from fastapi import Request

from coded_als.api import Job
from coded_als.internal.schema.options import FIRST_RELEASE_RANK


def as_listed_for(request: Request, job: Job) -> Job:
    """Return the job, with its rank capped and a note that says so if the caller needs that."""
    is_httpx = request.headers.get("user-agent", "").startswith("python-httpx/")
    is_first_client = is_httpx and request.query_params.keys() == {"limit", "offset"}
    if job.spec.rank <= FIRST_RELEASE_RANK or not is_first_client:
        return job
    note = f"this job's rank is {job.spec.rank}, which this client cannot show; upgrade coded-als"
    spec = job.spec.model_copy(update={"rank": FIRST_RELEASE_RANK})
    return job.model_copy(update={"spec": spec, "notes": [*job.notes, note]})
