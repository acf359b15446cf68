"""The API's description of stored models."""

from typing import Any

from coded_als.schema.base import Page, Request, Shelved


class ModelInfo(Shelved):
    """A trained model that the master stores, described without its factors."""

    job: str
    objective: str
    rank: int
    users: int
    items: int
    dataset: str | None = None
    """The id of the dataset that it was trained on, which may have been deleted."""
    trained_as: str | None = None
    """The name that its job gave it, whether or not it still has it."""
    options: dict[str, Any] | None = None
    """Its job's options that differ from the defaults, ready to be given to `fit`."""
    columns: list[str] | None = None
    """Those of its item table, if it has one."""


class ModelChoice(Request):
    """The model that a name is to stand for. Null frees the name."""

    model: str | None


class ModelPage(Page):
    """One page of models, newest first."""

    models: list[ModelInfo]
