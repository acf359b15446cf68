from typing import Literal

from pydantic import Field

from coded_als.api._base import Request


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
    solver: Literal["auto", "als", "paper"] = "auto"
    """For the full objective. als codes the one large product; paper codes every product."""
    precision: Literal["auto", "float32", "float64"] = "auto"
    """The arithmetic of shares and answers."""
