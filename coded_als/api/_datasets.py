from coded_als.api._base import Page, Request, Stored


class ReadOptions(Request):
    """Overrides for what the reader would find out by itself."""

    user: str | None = None
    """The column of user ids: its name, or its position from 0."""
    item: str | None = None
    """The column of item ids: its name, or its position from 0."""
    value: str | None = None
    """The column of ratings: its name, or its position from 0."""


class Dataset(Stored):
    users: int
    items: int
    entries: int
    notes: list[str]


class DatasetPage(Page):
    datasets: list[Dataset]
