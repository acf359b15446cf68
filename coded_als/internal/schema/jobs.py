from typing import Literal

from pydantic import Field

from coded_als.internal.schema.base import Document, Page, Stored, example
from coded_als.internal.schema.cluster import AnswerCounts
from coded_als.internal.schema.options import JobOptions
from coded_als.internal.schema.plans import Plan
from coded_als.internal.schema.serving import Evaluation


class JobSpec(JobOptions):
    model_config = example(dataset="dataset_3f9a1c0b7d2e", rank=32)

    dataset: str
    """The id of an uploaded dataset."""


class Job(Stored):
    state: Literal["queued", "running", "succeeded", "failed", "cancelled"] = "queued"
    spec: JobSpec
    plan: Plan | None = None
    phase: str | None = None
    """While it runs: prepare, iterate or finish."""
    cancelling: bool = False
    """It has been cancelled, and ends after its present step."""
    iteration: int = 0
    rounds: int = 0
    answers: AnswerCounts = Field(default_factory=AnswerCounts)
    replans: int = 0
    """How often the plan was made anew, because workers came or went."""
    crashes: int = 0
    """How often the master died while it ran."""
    loss: float | None = None
    """Once the job has succeeded, that of the factors handed back."""
    converged: bool = False
    seconds: dict[str, float] = Field(default_factory=dict)
    """By phase, and as `total`, which leaves out the time in the queue."""
    metrics: Evaluation | None = None
    """On the entries that `holdout` kept back, at k = 10."""
    notes: list[str] = Field(default_factory=list)
    error: str | None = None
    model: str | None = None

    @property
    def ended(self) -> bool:
        return self.state not in ("queued", "running")


class JobPage(Page):
    jobs: list[Job]


class Answer(Document):
    """What became of one request to one worker. Times count from the round's start."""

    worker: str
    block: int | None = None
    """Which block of rows, under the replicated scheme."""
    outcome: Literal["used", "cancelled", "failed"]
    asked: float
    ended: float
    cpu_seconds: float | None = None
    error: str | None = None


class Round(Document):
    number: int
    product: str
    threshold: int
    """How many answers were enough: K, or under the replicated scheme one for each block."""
    started: float
    """Seconds since the job began to run."""
    seconds: float
    """Until there were enough answers, or no hope of them."""
    decoded: bool
    bytes_sent: int
    """Operands; shares are not counted."""
    bytes_received: int
    iteration: int = 0
    loss: float | None = None
    """The job's, as the round began."""
    answers: list[Answer]
    passed_over: list[str] = Field(default_factory=list)
    """Workers of the plan that were not asked, because they are known to be slow or lost."""


class RoundPage(Page):
    rounds: list[Round]
