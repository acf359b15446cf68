"""The API's description of stored models, and of naming, pruning and restoring."""

from typing import Any, Self

from pydantic import Field, model_validator

from coded_als.schema.base import Document, Page, Request, Shelved, example
from coded_als.schema.learning import Learning
from coded_als.schema.metrics import Comparison, Evaluation


class ModelInfo(Shelved):
    """A trained model that the master stores, described without its factors."""

    job: str
    """The id of the job that trained it."""
    objective: str
    """The objective of its factors."""
    rank: int
    """How many factors each user and each item has."""
    users: int
    """How many users it has."""
    items: int
    """How many items it has."""
    dataset: str | None = None
    """The id of the dataset that it was trained on, which may have been deleted."""
    trained_as: str | None = None
    """The name that its job gave it, whether or not it still has it."""
    dataset_name: str | None = None
    """The name that its dataset had, whose events reach this model."""
    revision: str = ""
    """Changes whenever an erasure rewrites the model."""
    duplicates: str | None = None
    """How its dataset settles a repeated pair, which holds for events too."""
    options: dict[str, Any] | None = None
    """Its job's options that differ from the defaults, ready to be given to `fit`."""
    columns: list[str] | None = None
    """The columns of the model's item table, if it has one."""
    seconds: float | None = None
    """How long its job ran."""
    metrics: Evaluation | None = None
    """Its job's metrics on a holdout, or else those on the job's own validation split."""
    learning: Learning | None = None
    """What its job decided and measured, if it is a learnt model."""
    comparison: Comparison | None = None
    """Its job's check against the model that was served before."""
    before: dict[str, list[str]] = Field(default_factory=dict)
    """For each name that it has had, the models that a rollback returns to, the latest first."""
    promoted_on: dict[str, str] = Field(default_factory=dict)
    """For each name whose dataset stayed when this model was promoted, that dataset."""

    def dataset_under(self, name: str) -> str | None:
        """Return the dataset that goes with this model when it has this name."""
        return self.promoted_on.get(name, self.dataset)


class PromoteRequest(Request):
    """The model that a name is to stand for, with its dataset if that loses no rows."""

    model: str
    """The model's id or name."""


class Move(Document):
    """What a name stands for after a promotion or a rollback, and what it stood for before."""

    name: str
    """The name that has moved."""
    model: str
    """The id of its model now."""
    dataset: str | None
    """The id of its dataset now, if it has one."""
    former_model: str | None
    """The id of its model before."""
    former_dataset: str | None
    """The id of its dataset before."""


class ModelChoice(Request):
    """The model that a name is to stand for. Null frees the name."""

    model: str | None
    """A model's id or name, or null."""


class ModelPage(Page):
    """One page of models, newest first."""

    models: list[ModelInfo]
    """The models on this page."""


class PruneRequest(Request):
    """Which datasets, models and ended jobs to delete. Given both limits, one must pass both.

    What has a name, and what an unfinished job or a named model goes with, is always spared.
    """

    model_config = example(older_than_days=30, keep=5)

    older_than_days: float | None = Field(None, ge=0, le=100_000)
    """Delete what is older than this."""
    keep: int | None = Field(None, ge=0, le=10**9)
    """Delete all but the newest so many of each kind, counted for each name."""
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
    """The datasets' ids."""
    models: list[str] = Field(default_factory=list)
    """The models' ids."""
    jobs: list[str] = Field(default_factory=list)
    """The jobs' ids."""
