"""The API's description of workers."""

from pydantic import Field

from coded_als.schema.base import Document


class AnswerCounts(Document):
    """How many requests to workers were used, were cancelled as stragglers, or failed."""

    used: int = 0
    cancelled: int = 0
    failed: int = 0


class Worker(Document):
    """A worker as the master last saw it."""

    address: str
    alive: bool
    name: str | None = None
    instance: str | None = None
    """An id that changes each time the worker's process starts."""
    error: str | None = None
    """Why the worker does not count as alive."""
    latency_seconds: float | None = None
    """How long the last health probe took."""
    answers: AnswerCounts = Field(default_factory=AnswerCounts)
    shares: int = 0
    memory_used: int = 0
    memory_budget: int = 0
    memory_kept: int = 0
    """The part of `memory_used` that waits for another job on the same data, and can give way."""


class WorkerList(Document):
    """All workers that the master knows of, alive or not."""

    workers: list[Worker]
