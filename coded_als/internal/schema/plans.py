from typing import Literal, Self

from pydantic import Field, model_validator

from coded_als.internal.schema.base import Document, Precision, example
from coded_als.internal.schema.options import JobOptions

Builder = Literal["master", "workers"]


class Plan(Document):
    """How a job's work is spread over the workers."""

    scheme: Literal["coded", "replicated"]
    workers: int
    threshold: int
    """K: any this many workers suffice for a round."""
    stragglers: int
    """s: how many workers may be late or lost without holding a round up."""
    p: int
    """Into how many blocks the product's rows are cut; or the data's, if replicated."""
    r: int
    """Into how many blocks the operand's rows are cut."""
    redundancy: float
    """μ: the size of all shares together, over that of the data they stand for."""
    precision: Precision
    shares_built_by: Builder = "master"
    """Workers build theirs from streamed rows of a dense matrix, so that D is never formed."""
    memory_bytes: int = 0
    """The most that one worker holds."""
    left_out: list[str] = Field(default_factory=list)
    """The addresses of live workers that the plan does without."""
    reason: str


class PlanRequest(JobOptions):
    """A job to think about: its options, and a dataset or a shape."""

    model_config = example(users=2400, items=1500, rank=200, workers=50, stragglers=9)

    dataset: str | None = None
    """The id of an uploaded dataset, in place of a shape."""
    users: int | None = Field(None, ge=1, lt=2**31)
    """The matrix's rows."""
    items: int | None = Field(None, ge=1, lt=2**31)
    """The matrix's columns."""
    entries: int | None = Field(None, ge=1, lt=2**62)
    """How many cells are observed. By default all."""
    workers: int | None = Field(None, ge=1, le=2000)
    """By default, those alive."""
    worker_memory: int | None = Field(None, ge=1, lt=2**62)
    """Bytes that each worker may hold. By default the least that one reports."""
    bandwidth: float | None = Field(None, ge=1, le=1e15)
    """Bytes a second through the master's network. By default 10⁹."""

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if (self.users or self.items) if self.dataset else not (self.users and self.items):
            raise ValueError("give either a dataset, or both users and items")
        return self


class Partition(Document):
    """One way to cut D into p×r blocks, and what a round of DB then costs."""

    p: int
    r: int
    threshold: int
    redundancy: float
    stragglers: int
    """How many it tolerates: W − K."""
    precision: Precision
    shares_built_by: Builder
    share_bytes: int
    memory_bytes: int
    """The most that one worker holds: shares, operand and answer."""
    bytes_down: int
    """To each worker, in each round."""
    bytes_up: int
    """From each worker that is not cancelled."""
    multiplications: int
    """By each worker, in each round."""
    master_multiplications: int
    """To encode for all workers and to decode."""
    amplification: float
    """Of rounding error, with s workers missing at random: the largest of five draws."""
    worst_amplification: float
    """With s neighbours missing. Both are capped at 1e7."""
    compute_seconds: float
    """Until the K-th of W − s workers has computed."""
    transfer_seconds: float
    round_seconds: float
    """The two above, and the master's arithmetic."""
    job_seconds: float
    """Forming D, loading the shares, and the expected rounds. The planner minimises this."""
    obstacle: str | None = None
    """Why the planner would not choose it."""
    is_h_star: bool = False
    chosen: bool = False


class Speeds(Document):
    multiplications_per_second: float
    """Of one worker, in float64."""
    spread: float
    """The standard deviation of a worker's time, over its mean."""
    measured: bool
    """Whether those two come from recent rounds, or are assumed."""
    bandwidth: float


class PlanReport(Document):
    plan: Plan
    h_star: int
    """The largest h with h² + h − 1 ≤ W − s."""
    speeds: Speeds
    alternatives: list[Partition]
    """Every partition with K ≤ W − s; past 128 workers, a sample of the finest and the squares."""
