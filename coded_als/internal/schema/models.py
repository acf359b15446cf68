"""The API's description of stored models."""

from coded_als.internal.schema.base import Page, Stored


class ModelInfo(Stored):
    """A trained model that the master stores, described without its factors."""

    job: str
    objective: str
    rank: int
    users: int
    items: int


class ModelPage(Page):
    """One page of models, newest first."""

    models: list[ModelInfo]
