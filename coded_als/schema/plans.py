"""The API's description of plans, which say how a job is spread over the workers."""

from typing import Literal, Self

from pydantic import Field, model_validator

from coded_als.schema.base import Document, Precision, example
from coded_als.schema.options import JobOptions

Builder = Literal["master", "workers"]


class Plan(Document):
    """How a job's work is spread over the workers."""

    scheme: Literal["coded", "replicated"]
    """Whether stragglers are outrun by an erasure code, or by copies."""
    workers: int
    """W: how many workers take part."""
    threshold: int
    """K: how many answers a round needs. Under the column code, q for each of the p blocks."""
    stragglers: int
    """s: how many workers may be late or lost without holding a round up."""
    p: int
    """Into how many blocks the product's rows are cut, or else the data's rows."""
    r: int
    """Into how many blocks the operand's rows are cut."""
    q: int = 1
    """Into how many groups the operand's columns are cut, under the column code."""
    redundancy: float
    """μ: the size of all shares together, over that of the data they stand for."""
    precision: Precision
    """The precision of the workers' arithmetic."""
    shares_built_by: Builder = "master"
    """Who encodes the shares. Workers do it from streamed rows, so the master never forms D."""
    code: str | None = None
    """If coded: `column`, where workers hold sparse ratings, or `entangled`, for shares of D."""
    exchange: bool = False
    """Whether the workers pass the factors among themselves, and not through the master."""
    predicted_seconds: float | None = None
    """For the whole job, with the loading of any shares that the workers lack."""
    memory_bytes: int = 0
    """The most memory that one worker needs."""
    master_bytes: int = 0
    """The most memory that the master needs."""
    left_out: list[str] = Field(default_factory=list)
    """The addresses of live workers that the plan does without."""
    reason: str
    """Why the planner chose this plan, in words."""


class PlanRequest(JobOptions):
    """A job to plan without running it: its options, and either a dataset or a shape."""

    model_config = example(users=2400, items=1500, rank=200, workers=50, stragglers=9)

    dataset: str | None = None
    """The id of an uploaded dataset, in place of a shape."""
    users: int | None = Field(None, ge=1, lt=2**31)
    """The number of users, which are the matrix's rows."""
    items: int | None = Field(None, ge=1, lt=2**31)
    """The number of items, which are the matrix's columns."""
    entries: int | None = Field(None, ge=1, lt=2**62)
    """How many cells are observed. By default all."""
    workers: int | None = Field(None, ge=1, le=2000)
    """How many workers to plan for. By default those that are alive."""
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
    """One way to cut the coded matrix D into p×r blocks, and what a round then costs.

    A round multiplies D by an operand. W is the number of workers, K the threshold, and s the
    number of stragglers to tolerate.
    """

    p: int
    """Into how many blocks the rows are cut."""
    r: int
    """Into how many blocks the operand's rows are cut."""
    q: int = 1
    """Groups of the operand's columns. The column code does not form D: its p cuts R's rows."""
    code: str = "entangled"
    """`entangled` or `column`."""
    threshold: int
    """K: how many answers a round needs."""
    redundancy: float
    """The size of all shares together, over that of the data they stand for."""
    stragglers: int
    """How many stragglers this partition tolerates: W − K."""
    precision: Precision
    """The precision in which it decodes well."""
    shares_built_by: Builder
    """Who encodes the shares."""
    share_bytes: int
    """The size of one worker's share."""
    memory_bytes: int
    """The most memory that one worker needs, for shares, operand and answer."""
    bytes_down: int
    """The bytes sent to each worker in each round."""
    bytes_up: int
    """The bytes received in each round from each worker that is not cancelled."""
    multiplications: int
    """The multiplications that each worker does in each round."""
    master_multiplications: int
    """The multiplications that the master does to encode for all workers and to decode."""
    amplification: float
    """How much decoding magnifies rounding error: the worst of five draws of s missing workers."""
    worst_amplification: float
    """The amplification when s neighbouring workers are missing. Both are capped at 1e7."""
    compute_seconds: float
    """The expected time until K of W − s workers have finished computing."""
    transfer_seconds: float
    """The expected time of a round's traffic."""
    round_seconds: float
    """The expected time of a round: computing, transfer and the master's arithmetic."""
    job_seconds: float
    """The expected time to form D, load the shares and run all rounds. The planner minimises it."""
    obstacle: str | None = None
    """Why the planner would not choose this partition."""
    is_h_star: bool = False
    """Whether this is the paper's choice, with p = r = h*."""
    chosen: bool = False
    """Whether the plan has this partition."""


class Speeds(Document):
    """The speeds of workers and network from which a plan's times are estimated."""

    multiplications_per_second: float
    """The speed of one worker, in float64."""
    spread: float
    """The standard deviation of a worker's time, over its mean."""
    measured: bool
    """Whether the speed and the spread come from recent rounds. If not, they are assumed."""
    bandwidth: float
    """Bytes a second through the master's network."""


class SchemeTime(Document):
    """How long a job is expected to take under one scheme."""

    scheme: str
    """`column`, `entangled` or `replicated`."""
    loading_seconds: float
    """To make the shares and send them. A later job on the same data does not pay this."""
    running_seconds: float
    """To run all rounds, once the shares are loaded."""


class PlanReport(Document):
    """The plan that a job would get, and the partitions that it was chosen from."""

    plan: Plan
    """The chosen plan."""
    h_star: int
    """The largest h with h² + h − 1 ≤ W − s."""
    speeds: Speeds
    """The speeds that its times were estimated from."""
    alternatives: list[Partition]
    """Every partition with K ≤ W − s; past 128 workers, a sample of the finest and the squares."""
    schemes: list[SchemeTime] = Field(default_factory=list)
    """For each scheme that fits."""
