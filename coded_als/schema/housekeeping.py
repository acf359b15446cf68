"""The API's requests that clear out a master, and what they and a restore report."""

from typing import Self

from pydantic import Field, model_validator

from coded_als.schema.base import Document, Request, example


class PruneRequest(Request):
    """Which datasets, models and ended jobs to delete. Given both limits, one must pass both.

    What has a name, and what an unfinished job or a named model goes with, is always spared.
    """

    model_config = example(older_than_days=30, keep=5)

    older_than_days: float | None = Field(None, ge=0, le=100_000)
    """Delete what is older than this."""
    keep: int | None = Field(None, ge=0, le=10**9)
    """Delete all but the newest so many of each kind."""
    dry_run: bool = False
    """Only say what would be deleted."""

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.older_than_days is None and self.keep is None:
            raise ValueError("give older_than_days or keep")
        return self


class Inventory(Document):
    """The ids of what was pruned, or restored."""

    datasets: list[str] = Field(default_factory=list)
    models: list[str] = Field(default_factory=list)
    jobs: list[str] = Field(default_factory=list)
