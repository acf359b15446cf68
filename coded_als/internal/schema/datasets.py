"""The API's description of datasets, and of how their files are read."""

import codecs
from typing import Literal

from pydantic import Field, field_validator

from coded_als.internal.schema.base import Document, Page, Request, Stored

Layout = Literal["ratings", "matrix"]
Duplicates = Literal["last", "sum", "mean", "max"]


class ReadOptions(Request):
    """Overrides for how a file is read. Whatever is left out is detected from the file."""

    layout: Layout | None = None
    """ratings: a row for each rating. matrix: a row for each user, a column for each item."""
    user: str | None = None
    """The column of user ids: its name, or its position from 0."""
    item: str | None = None
    """The column of item ids: its name, or its position from 0."""
    value: str | None = None
    """The column of ratings: its name, its position from 0, or none."""
    missing: str | None = None
    """A value that means no rating, such as 0, NA or nan."""
    duplicates: Duplicates | None = None
    """How to merge a repeated pair. By default its last value, or without values its count."""
    delimiter: str | None = Field(None, pattern=r'^[^"\r\n]{1,8}$')
    """What separates a text file's columns: the characters, tab, or space for runs of blanks."""
    encoding: str | None = None
    """A text file's encoding, such as cp1250."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    header: bool | None = None
    """Whether the table's first row names its columns."""
    row_labels: bool | None = None
    """Whether a matrix's first column names its rows."""
    sheet: str | None = None
    """The name of a workbook's sheet. By default the first that has a table."""

    @field_validator("user", "item", "value", "missing", mode="before")
    @classmethod
    def _numbers_as_text(cls, given: object) -> object:
        return str(given) if isinstance(given, int | float) else given

    @field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)  # unlike a lookup, this refuses codecs that are not for text
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding; try utf-8 or cp1252") from None
        return codecs.lookup(name).name


class Reading(Document):
    """How a file was read. What does not apply to its format is null."""

    format: str = "text"
    compression: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    layout: Layout = "matrix"
    header: bool | None = None
    row_labels: bool | None = None
    user: str | None = None
    """The user column's name, or else its position; likewise `item` and `value`."""
    item: str | None = None
    value: str | None = None
    duplicates: Duplicates | None = None
    merged: int = 0
    """How many rows repeated an earlier pair of user and item."""
    skipped: dict[str, int] = Field(default_factory=dict)
    """How many rows gave no entry, by reason."""


class Dataset(Stored):
    """An uploaded matrix of ratings that jobs can train on."""

    users: int
    items: int
    entries: int
    reading: Reading
    notes: list[str]
    """How the file was read, in words, with every guess and the override that undoes it."""


class DatasetPage(Page):
    """One page of datasets, newest first."""

    datasets: list[Dataset]
