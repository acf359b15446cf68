"""What master and worker say to each other, beside the arrays.

A *seat* is one worker's place in one plan. Its id is never reused, and everything that a worker
holds is filed under it, so a share of an old plan cannot enter a product of a new one.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, Field


class Product(BaseModel, frozen=True, extra="forbid"):
    """leftᵀ · right, or left · right. The two fields name the arrays."""

    name: Literal["product"] = "product"
    left: str = "left"
    right: str = "right"
    transpose: bool = True


class Gram(BaseModel, frozen=True, extra="forbid"):
    """blockᵀ · block · `B`. The block is dense `rows`, or CSR `starts`, `columns` and `values`."""

    name: Literal["gram"] = "gram"


class Solve(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """Improves the `guess` for each row of a CSR block, against the `fixed` factor.

    The answer has one more column, for each row's loss. Explicit ratings are fitted less the
    `offsets` of their columns, with λ times the row's count. Implicit ones have an `alpha`, and a
    plain λ that also stands for the absent cells: the master whitens `fixed` to make it so.
    """

    name: Literal["solve"] = "solve"
    regularization: float = Field(ge=0)
    steps: int = Field(ge=1, le=2000)
    alpha: float | None = Field(None, ge=0)
    bias_regularization: float | None = Field(None, ge=0, description="For the last coordinate.")
    nonnegative: bool = False


Kernel = Annotated[Product | Gram | Solve, Field(discriminator="name")]


class Task(BaseModel, frozen=True, extra="forbid"):
    """Apply a kernel to the arrays of held shares and those sent along."""

    kernel: Kernel
    shares: dict[str, int] = Field(default_factory=dict, description="The version of each.")


class Effort(BaseModel, frozen=True):
    """Comes with each answer."""

    seconds: float = Field(ge=0, le=1e9)
    cpu_seconds: float = Field(ge=0, le=1e9)


class Heartbeat(BaseModel, frozen=True, extra="forbid"):
    """The master's probe. Seats that it stops naming expire."""

    seats: list[str] = Field(max_length=10_000)


class Health(BaseModel, frozen=True):
    instance: str = Field(max_length=64, description="New each time the process starts.")
    name: str = Field(max_length=255)
    threads: int
    shares: int
    memory_used: int
    memory_budget: int
