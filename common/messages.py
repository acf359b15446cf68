"""What master and worker say to each other, beside the arrays.

A *seat* is one worker's place in one plan. Its id is never reused, and everything that a worker
holds is filed under it, so a share of an old plan cannot enter a product of a new one.
"""

from typing import Literal

from pydantic import BaseModel, Field


class Product(BaseModel, frozen=True, extra="forbid"):
    """leftᵀ · right."""

    name: Literal["product"] = "product"


Kernel = Product


class Task(BaseModel, frozen=True, extra="forbid"):
    """Apply a kernel to the arrays of a held share and those sent along."""

    kernel: Kernel
    share: str | None = None


class Effort(BaseModel, frozen=True):
    """Comes with each answer."""

    cpu_seconds: float = Field(ge=0, allow_inf_nan=False)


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
