"""Keeps the client of version 0.1.0 able to list jobs.

That client refuses a whole list if one job's rank is above the 1,024 that it knows. Later clients
name themselves, but this one sends nothing that a plain httpx caller could not. So it is known by
its usual requests: the first page of 20 jobs (its command), 100 (its method) or 1,000 (the most).
"""

from fastapi import Request

from coded_als.api import Job
from coded_als.schema.options import FIRST_RELEASE_RANK

_QUERIES = [f"limit={size}&offset=0" for size in (20, 100, 1000)]


def as_listed_for(request: Request, job: Job) -> Job:
    """Return the job, with its rank capped and a note that says so if the caller needs that."""
    is_httpx = request.headers.get("user-agent", "").startswith("python-httpx/")
    is_first_client = is_httpx and request.url.query in _QUERIES
    if job.spec.rank <= FIRST_RELEASE_RANK or not is_first_client:
        return job
    note = f"this job's rank is {job.spec.rank}, which this client cannot show; upgrade coded-als"
    spec = job.spec.model_copy(update={"rank": FIRST_RELEASE_RANK})
    return job.model_copy(update={"spec": spec, "notes": [*job.notes, note]})
