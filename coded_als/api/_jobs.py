from typing import Literal

from pydantic import Field

from coded_als.api._base import Document, Page, Request, Stored
from coded_als.api._cluster import Plan


class JobOptions(Request):
    """What to factor for, and how."""

    objective: Literal["full"] = "full"
    """full: every cell counts, and an absent one is 0."""
    rank: int = Field(32, ge=1, le=1024)
    """How many factors each user and item gets."""
    regularization: float | None = Field(None, ge=0, le=1e12)
    """λ. By default 0."""
    max_iterations: int = Field(50, ge=1, le=100_000)
    """Stop after this many iterations."""
    tolerance: float = Field(1e-4, ge=0, le=1)
    """Stop when the loss falls by less than this share; 0 runs every iteration."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Seeds the starting factors."""
    stragglers: int | None = Field(None, ge=0, le=10_000)
    """How many late or lost workers a round must outrun. By default a fifth, rounded up."""
    scheme: Literal["auto", "coded"] = "auto"
    """How the work is made redundant."""
    h: int | None = Field(None, ge=1, le=100)
    """Force the paper's h×h partition, which needs h² + h − 1 answers."""
    solver: Literal["auto", "als"] = "auto"
    """The solver of the full objective."""
    precision: Literal["auto", "float32", "float64"] = "auto"
    """The arithmetic of shares and answers."""


class JobSpec(JobOptions):
    dataset: str
    """The id of an uploaded dataset."""


class Job(Stored):
    state: Literal["queued", "running", "succeeded", "failed", "cancelled"] = "queued"
    spec: JobSpec
    plan: Plan | None = None
    phase: str | None = None
    """While it runs: prepare, iterate or finish."""
    iteration: int = 0
    rounds: int = 0
    loss: float | None = None
    """Once the job has succeeded, that of the factors handed back."""
    converged: bool = False
    seconds: dict[str, float] = Field(default_factory=dict)
    """By phase, and as `total`, which leaves out the time in the queue."""
    metrics: dict[str, float] | None = None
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
    outcome: Literal["used", "cancelled", "failed"]
    asked: float
    ended: float
    cpu_seconds: float | None = None
    error: str | None = None


class Round(Document):
    number: int
    product: str
    threshold: int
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


class RoundPage(Page):
    rounds: list[Round]
