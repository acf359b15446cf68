from coded_als.api._base import Page, Stored


class ModelInfo(Stored):
    job: str
    objective: str
    rank: int
    users: int
    items: int


class ModelPage(Page):
    models: list[ModelInfo]
