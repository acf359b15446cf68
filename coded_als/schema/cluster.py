"""The API's description of workers."""

from pydantic import Field

from coded_als.schema.base import Document


class AnswerCounts(Document):
    """How many requests to workers were used, were cancelled as stragglers, or failed."""

    used: int = 0
    """Answers that came in time."""
    cancelled: int = 0
    """Requests that were cancelled because enough others had been answered."""
    failed: int = 0
    """Requests that ended in an error or a wrong answer."""


class Worker(Document):
    """A worker as the master last saw it."""

    address: str
    """Its host and port."""
    alive: bool
    """Whether it answers the master's probes."""
    name: str | None = None
    """What it calls itself."""
    instance: str | None = None
    """An id that changes each time the worker's process starts."""
    error: str | None = None
    """Why the worker does not count as alive."""
    latency_seconds: float | None = None
    """How long the last health probe took."""
    answers: AnswerCounts = Field(default_factory=AnswerCounts)
    """What became of the requests to it."""
    shares: int = 0
    """How many shares it holds."""
    memory_used: int = 0
    """The bytes of those shares."""
    memory_budget: int = 0
    """The bytes that it may hold."""
    memory_kept: int = 0
    """The part of `memory_used` that waits for another job on the same data, and can give way."""


class WorkerList(Document):
    """All workers that the master knows of, alive or not."""

    workers: list[Worker]
    """The workers."""
