from typing import Literal

from coded_als.api._base import Document, Precision


class Plan(Document):
    """How a job's work is spread over the workers."""

    scheme: Literal["coded", "replicated"]
    workers: int
    threshold: int
    """K: how many answers end a round."""
    stragglers: int
    """s: how many workers may be late or lost without holding a round up."""
    p: int
    """Into how many blocks an answer's rows are cut."""
    r: int
    """Into how many blocks the operand's rows are cut."""
    redundancy: float
    """μ: the size of all shares together, over that of the data they stand for."""
    precision: Precision
    reason: str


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
    shares: int = 0
    memory_used: int = 0
    memory_budget: int = 0


class WorkerList(Document):
    workers: list[Worker]
