"""The API's description of training jobs and their rounds."""

from typing import Literal

from pydantic import Field

from coded_als.internal.schema.base import Document, Page, Stored, example
from coded_als.internal.schema.cluster import AnswerCounts
from coded_als.internal.schema.options import JobOptions
from coded_als.internal.schema.plans import Plan
from coded_als.internal.schema.serving import Evaluation


class JobSpec(JobOptions):
    """A request to train a model: a dataset and the options."""

    model_config = example(dataset="dataset_3f9a1c0b7d2e", rank=32)

    dataset: str
    """The id of an uploaded dataset."""


class Job(Stored):
    """A training job, with its progress and, once it has ended, its result."""

    state: Literal["queued", "running", "succeeded", "failed", "cancelled"] = "queued"
    spec: JobSpec
    plan: Plan | None = None
    phase: str | None = None
    """The phase of a running job: prepare, iterate or finish."""
    cancelling: bool = False
    """Whether the job has been cancelled and will end after its present step."""
    iteration: int = 0
    rounds: int = 0
    answers: AnswerCounts = Field(default_factory=AnswerCounts)
    replans: int = 0
    """How often the plan was made anew, because workers came or went."""
    crashes: int = 0
    """How often the master died while the job ran."""
    loss: float | None = None
    """The latest loss. Once the job has succeeded, it is the loss of the model."""
    converged: bool = False
    seconds: dict[str, float] = Field(default_factory=dict)
    """The time spent in each phase, and their `total`, without the time in the queue."""
    metrics: Evaluation | None = None
    """The model's metrics at k = 10, on the entries that `holdout` kept back."""
    notes: list[str] = Field(default_factory=list)
    error: str | None = None
    model: str | None = None

    @property
    def ended(self) -> bool:
        return self.state not in ("queued", "running")


class JobPage(Page):
    """One page of jobs, newest first."""

    jobs: list[Job]


class Answer(Document):
    """What became of one request to one worker. Times count from the round's start."""

    worker: str
    block: int | None = None
    """The block of rows that was asked for, under the replicated scheme."""
    outcome: Literal["used", "cancelled", "failed"]
    asked: float
    ended: float
    cpu_seconds: float | None = None
    error: str | None = None


class Round(Document):
    """One computation that the master sent to the workers, and how each of them answered."""

    number: int
    product: str
    threshold: int
    """How many answers were enough: K, or under the replicated scheme one for each block."""
    started: float
    """Seconds since the job began to run."""
    seconds: float
    """The time until there were enough answers, or no hope of them."""
    decoded: bool
    bytes_sent: int
    """The size of the operands sent to workers. Their stored shares are not counted."""
    bytes_received: int
    iteration: int = 0
    loss: float | None = None
    """The job's loss when the round began."""
    answers: list[Answer]
    passed_over: list[str] = Field(default_factory=list)
    """Workers of the plan that were not asked, because they are known to be slow or lost."""


class RoundPage(Page):
    """One page of a job's rounds, oldest first."""

    rounds: list[Round]
