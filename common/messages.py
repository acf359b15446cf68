"""What master and worker say to each other, beside the arrays.

A slot is one worker's place in one plan. Its id is never reused, and a task reaches only the shares
that are filed under its slot, so a share of an old plan cannot enter a product of a new one.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from coded_als.kernels.method import Method, Operation

MOST_KEPT_DATASETS = 1000

Count = Annotated[int, Field(ge=0, lt=2**31)]
Digest = Annotated[str, Field(pattern="^[0-9a-f]{32}$")]
Name = Annotated[str, Field(pattern="^[0-9A-Za-z_-]{1,64}$")]


class Product(BaseModel, frozen=True, extra="forbid"):
    """Asks for leftᵀ · right, or left · right, of dense arrays. The two fields name the arrays."""

    name: Literal["product"] = "product"
    left: str = "left"
    right: str = "right"
    transpose: bool = True


class _OnBlock(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """A kernel on a held block of rows.

    The block is the dense array `rows`; or the CSR arrays `starts`, `columns` and `values`, where
    absent values are all 1.
    """

    width: Count = Field(0, description="How many columns the block has.")
    first_row: Count = 0
    end_row: Count | None = Field(None, description="With `first_row`, the rows to work on.")


class BlockProduct(_OnBlock, frozen=True):
    """Asks for XB (times), XᵀB (transposed_times), XᵀXB (gram) or XXᵀB (transposed_gram).

    X is the block, scaled by the arrays `row_scales` and `column_scales` if they are there. The
    array `vectors` is Bᵀ, and the answer is transposed too, since rows are cheaper to encode.
    """

    name: Literal["block product"] = "block product"
    operation: Operation


class Solve(_OnBlock, Method, frozen=True):
    """Asks for a better vector for each row of a CSR block, against the other side's fixed ones.

    The fixed vectors come in shards `fixed-0`, `fixed-1`, …, and any to start from in `guess-0`, ….
    `Method` names the other arrays. The answer has one more column, for each row's loss.
    `common.solve_answer` says what else it may hold.
    """

    name: Literal["solve"] = "solve"
    half_step: Count = Field(0, description="Tasks of one slot and half-step share `fixed`.")
    gram_rows: Count = Field(
        0, description="How many rows of the Gram matrix AᵀA the worker appends to its answer A."
    )


class BasisProduct(BaseModel, frozen=True, extra="forbid"):
    """Asks for vectors · Qᵀ if `transpose`, and else for vectors · Q.

    Q is the columns from `first` to `end` of the arrays `basis-0`, `basis-1`, …, stacked.
    """

    name: Literal["basis product"] = "basis product"
    transpose: bool
    first: Count
    end: Count


class Recall(BaseModel, frozen=True, extra="forbid"):
    """Asks for the shards that the task's exchange names as `fixed`, joined into one array."""

    name: Literal["recall"] = "recall"


class BestItems(BaseModel, frozen=True, extra="forbid"):
    """Asks for the lists of a `Scoring`, whose arrays come under the names of its fields.

    The answer has a row for each variant and user: k scores, and then k items. An empty place has
    the score 0 and the item −1.
    """

    name: Literal["best items"] = "best items"
    ranks: list[Count] = Field(min_length=1, max_length=100)
    k: int = Field(ge=1, le=1000)


class Neighbours(BaseModel, frozen=True, extra="forbid"):
    """Asks for a range of items' neighbours in a `Cooccurrence`, which is packed in a share.

    The answer has a row for each item: n scores, and then n items.
    """

    name: Literal["neighbours"] = "neighbours"
    first_item: Count
    end_item: Count
    n: int = Field(ge=1, le=1000)


Kernel = Annotated[
    Product | BlockProduct | BasisProduct | Solve | Recall | BestItems | Neighbours,
    Field(discriminator="name"),
]


class ShardAddress(BaseModel, frozen=True, extra="forbid"):
    """Names some consecutive rows of a factor, and the peer to fetch them from, if any."""

    digest: Digest
    size: int = Field(ge=0, description="In bytes.")
    holder: str | None = Field(None, max_length=64, description="The peer's host:port.")
    slot: Name | None = None


class Exchange(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """Tells a worker where the factors of a `Solve` are, and to keep its answer for its peers."""

    fixed: list[ShardAddress]
    guess: list[ShardAddress]
    guess_offset: Count = Field(description="The rows of `guess` that come before the task's.")
    patience: float = Field(gt=0, le=3600, description="Seconds that a peer may be silent.")


class Task(BaseModel, frozen=True, extra="forbid"):
    """Asks a worker to apply a kernel to the arrays of held shares and those sent along."""

    kernel: Kernel
    shares: dict[str, int] = Field(default_factory=dict, description="Their versions, by name.")
    exchange: Exchange | None = None


class MissingShards(BaseModel, frozen=True):
    """The answer, with status 424, of a worker that could not get some shards from its peers."""

    late: list[Digest]
    wrong: list[Digest]


class TaskStats(BaseModel, frozen=True):
    """What a worker says beside an answer: the time that it spent, and any checksum."""

    seconds: float = Field(ge=0, le=1e9)
    cpu_seconds: float = Field(ge=0, le=1e9)
    digest: Digest | None = Field(None, description="Of the rows that a `Solve` has solved.")
    checksum: Digest | None = Field(
        None, description="Of the rest of a `Solve`'s answer, or of a whole `Neighbours` answer."
    )


class Heartbeat(BaseModel, frozen=True, extra="forbid"):
    """The master's probe. The shares of slots and datasets that it stops naming expire."""

    slots: list[str] = Field(max_length=10_000, fail_fast=True)
    datasets: list[str] = Field(default_factory=list, max_length=MOST_KEPT_DATASETS, fail_fast=True)


class Machine(BaseModel, frozen=True):
    """Cores and memory that other workers may share: a computer's, or a control group's."""

    id: str = Field(max_length=64)
    cores: float = Field(gt=0)
    memory: int = Field(ge=0)


class Health(BaseModel, frozen=True):
    """A worker's answer to a probe."""

    instance: str = Field(max_length=64, description="New each time the process starts.")
    name: str = Field(max_length=255)
    threads: int
    shares: int
    memory_used: int
    memory_budget: int
    memory_kept: int = Field(0, description="The part of `memory_used` that no job is using.")
    cores: float = Field(1, gt=0, description="Its threads, or its CPU quota if that is less.")
    slowdown: float = Field(1, ge=1, description="A core's time over the planner's estimate.")
    machine: Machine | None = None
    groups: list[Machine] = Field(default_factory=list, description="Its control groups.")
    has_peers: bool = False
    is_compiling: bool = False
