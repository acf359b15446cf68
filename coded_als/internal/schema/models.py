from coded_als.internal.schema.base import Page, Stored


class ModelInfo(Stored):
    job: str
    objective: str
    rank: int
    users: int
    items: int


class ModelPage(Page):
    models: list[ModelInfo]
