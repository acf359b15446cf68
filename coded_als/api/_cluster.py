from coded_als.api._base import Document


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
