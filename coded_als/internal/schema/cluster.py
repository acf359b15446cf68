from pydantic import Field

from coded_als.internal.schema.base import Document


class AnswerCounts(Document):
    """Requests of rounds, by what became of them. The cancelled ones are the stragglers."""

    used: int = 0
    cancelled: int = 0
    failed: int = 0


class Worker(Document):
    address: str
    alive: bool
    name: str | None = None
    instance: str | None = None
    """New each time the worker's process starts."""
    error: str | None = None
    """Why it does not count as alive."""
    latency_seconds: float | None = None
    """Of the last health probe."""
    answers: AnswerCounts = Field(default_factory=AnswerCounts)
    shares: int = 0
    memory_used: int = 0
    memory_budget: int = 0


class WorkerList(Document):
    workers: list[Worker]
