"""The API's description of datasets, and of how their files are read."""

import codecs
import re
import warnings
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    PlainSerializer,
    SerializationInfo,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    field_validator,
    model_validator,
)

from coded_als.base.notes import Note
from coded_als.schema.base import Document, Name, Page, Request, Shelved

Layout = Literal["ratings", "matrix"]
Duplicates = Literal["last", "sum", "mean", "max"]
_WEIGHT = re.compile(r"=\s*([-+]?(?:\d{1,30}\.\d*|\d{1,30}|\.\d+)(?:e[-+]?\d\d?)?)\s*(?:,|$)")


def _as_note(given: Any, as_text: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(given, list):
        return Note(*given)
    return given if isinstance(given, Note) else as_text(given)


def _words_or_parts(text: str, info: SerializationInfo) -> Any:
    note = Note(text)
    return note.parts if info.context == FOR_STORING and note.names_users else "".join(text)


FOR_STORING = {"stored": True}  # the context in which the master serializes its own records
# Text that may name users. The API shows it as a string, and the master stores a `Note`'s parts.
Message = Annotated[
    str,
    WrapValidator(_as_note),
    PlainSerializer(_words_or_parts),
    WithJsonSchema({"type": "string"}),
]


def parse_weights(text: str) -> dict[str, float]:
    """Return the numbers of text such as `view=1,buy=5`, by word."""
    *parts, rest = _WEIGHT.split(text)
    weights = dict(zip(map(str.strip, parts[::2]), map(float, parts[1::2]), strict=True))
    if not weights or len(weights) != text.count("=") or "" in weights or rest.strip():
        raise ValueError("give each word one number, as in view=1,addtocart=3")
    return weights


class ReadOptions(Request):
    """Overrides for how a file is read. Whatever is left out is detected from the file."""

    layout: Literal["ratings", "matrix", "lists"] | None = None
    """ratings: a row for each rating. matrix: users × items. lists: a user, then their items."""
    user: str | None = None
    """The column of user ids: its name, or its position from 0."""
    item: str | None = None
    """The column of item ids: its name, or its position from 0."""
    value: str | None = None
    """The column of ratings: its name, its position from 0, or none."""
    time: str | None = None
    """The column of times: its name, its position from 0, or none."""
    basket: str | None = None
    """The column that says which rows were taken together: its name, its position, or none."""
    ordered: bool | None = None
    """Whether the rows are oldest first, so that their order stands for their times."""
    drop: list[str] | None = None
    """Columns to pass over, by name or position, separated by commas."""
    weights: str | None = None
    """Numbers for a value column of words, such as view=1,addtocart=3."""
    incomplete: Literal["refuse", "skip"] | None = None
    """What to do with a row that has no user or no item. By default refuse the file."""
    missing: str | None = None
    """A value that means no rating, such as 0, NA or nan."""
    duplicates: Literal["last", "latest", "sum", "mean", "max"] | None = None
    """How to merge a repeated pair; latest goes by time. By default the last value, or a count."""
    delimiter: str | None = Field(None, pattern=r'^[^"\r\n]{1,8}$')
    """What separates a text file's columns: the characters, tab, or space for runs of blanks."""
    quote: str | None = Field(None, pattern=r"^(none|[!-/:-@\[-`{-~])$")
    """The character that quotes a text file's cells, or none."""
    encoding: str | None = None
    """A text file's encoding, such as cp1250."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    day_first: bool | None = None
    """Whether the date 01/02/2024 is in February."""
    header: bool | None = None
    """Whether the table's first row names its columns."""
    row_labels: bool | None = None
    """Whether a matrix's first column names its rows."""
    sheet: str | None = None
    """The name of a workbook's sheet. By default the first visible one that has a table."""
    member: str | None = None
    """The file to read in an archive or a folder: its name, or a pattern for several parts."""

    @field_validator("user", "item", "value", "time", "basket", "missing", mode="before")
    @classmethod
    def _numbers_as_text(cls, given: object) -> object:
        return str(given) if isinstance(given, int | float) else given

    @field_validator("drop", mode="before")
    @classmethod
    def _as_list(cls, given: object) -> object:
        given = [given] if isinstance(given, str | int) else given
        return ([str(each) for each in given] or None) if isinstance(given, list | tuple) else given

    @field_validator("weights", mode="before")
    @classmethod
    def _well_formed(cls, given: object) -> object:
        if isinstance(given, Mapping):
            given = ",".join(f"{word}={number}" for word, number in given.items())
        if isinstance(given, str):
            parse_weights(given)
        return given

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


class SourceOptions(ReadOptions):
    """The overrides, and what a client needs to fetch the data."""

    query: str | None = Field(None, max_length=1_000_000)
    """The SQL that selects the rows, where the data is a postgresql:// address."""


class UploadOptions(ReadOptions):
    """The overrides of an upload, and what is to become of it."""

    name: Name | None = None
    """A name to move to the new dataset."""
    extends: str | None = None
    """A dataset whose entries the new one has too."""
    file_name: str | None = Field(None, max_length=1000)
    """To show in lists."""


class UploadQuery(UploadOptions):
    """The query of an upload."""

    events_only: bool = False
    """Send no file, and add only the stored events of the name in `extends`."""


def _like_ratings(name: str) -> Any:
    return Field(None, description=ReadOptions.model_fields[name].description)


class ItemOptions(Request):
    """Overrides for how a table of items is read. Those that ratings have too mean the same."""

    item: str | None = None
    """The column of item ids: its name, or its position from 0."""
    title: str | None = None
    """The column of titles: its name, its position from 0, or none."""
    drop: list[str] | None = _like_ratings("drop")
    delimiter: str | None = _like_ratings("delimiter")
    quote: str | None = _like_ratings("quote")
    encoding: str | None = _like_ratings("encoding")
    header: bool | None = _like_ratings("header")
    sheet: str | None = _like_ratings("sheet")
    member: str | None = _like_ratings("member")

    @model_validator(mode="before")
    @classmethod
    def _as_for_ratings(cls, given: Any) -> Any:
        shared = (cls.model_fields.keys() & ReadOptions.model_fields.keys()) & given.keys()
        try:
            checked = ReadOptions.model_validate({name: given[name] for name in shared})
        except ValidationError as error:
            first = error.errors()[0]
            raise ValueError(
                f"{first['loc'][0]}: {first['msg'].removeprefix('Value error, ')}"
            ) from None
        title = {"title": str(given["title"])} if isinstance(given.get("title"), int) else {}
        return given | checked.model_dump(include=shared) | title


class ItemTable(Document):
    """A dataset's table of items, described without its cells."""

    rows: int
    """How many items it has."""
    matched: int
    """How many of the dataset's items have a row."""
    item: str | None = None
    """The column of ids."""
    title: str | None = None
    """The column of titles."""
    columns: list[str]
    """The columns that `where` can filter by."""
    several: list[str] = Field(default_factory=list)
    """Those in which an item may have several values."""
    separators: dict[str, str] = Field(default_factory=dict)
    """By column, the marks that parted its values in the file, and so do in later changes."""
    uploaded: datetime | None = None
    """When it was uploaded."""
    notes: list[str]
    """What the reader guessed, merged or skipped, in words."""


class Reading(Document):
    """How a file was read. What does not apply to its format is null."""

    format: str = "text"
    """Such as text, Parquet or JSON."""
    compression: str | None = None
    """What it was packed in, such as gzip."""
    encoding: str | None = None
    """The encoding of its text."""
    delimiter: str | None = None
    """What parts its cells."""
    decimal: str | None = None
    """Its decimal mark, if that had to be decided."""
    sheet: str | None = None
    """The workbook's sheet that was read."""
    members: list[str] = Field(default_factory=list)
    """The first ten files that were read from an archive or a folder."""
    parts: int = 1
    """How many files were read."""
    layout: Layout = "matrix"
    """Whether it has a row for each rating, or is a matrix."""
    grouping: str | None = None
    """lists or blocks, if the ratings were grouped by user or by item. The layout is ratings."""
    header: bool | None = None
    """Whether its first row names the columns."""
    row_labels: bool | None = None
    """Whether a matrix has a column of ids."""
    user: str | None = None
    """The user column's name, or else its position."""
    item: str | None = None
    """The item column's name, or else its position."""
    value: str | None = None
    """The value column's name, or else its position. Null if each row counts as 1."""
    time: str | None = None
    """The column whose times were kept."""
    basket: str | None = None
    """The column whose baskets were kept. Without it, a user's rows at one time are a basket."""
    ordered: bool = False
    """Whether the order of the rows stands for their times, a microsecond apart."""
    columns: list[str] = Field(default_factory=list)
    """The names of a table's first 200 columns, or else their positions."""
    day_first: bool | None = None
    """Whether the day came before the month, if the dates or an override said so."""
    missing: str | None = None
    """The value that was taken to mean absent."""
    incomplete: str | None = None
    """What was done with rows that lack a user or an item."""
    weights: str | None = None
    """The numbers that the words of the value column stood for."""
    duplicates: Duplicates | None = None
    """How repeated pairs of user and item were merged."""
    by_time: bool = False
    """Whether `last` went by the times, as with duplicates=latest, and not by the file's order."""
    merged: int = 0
    """How many rows repeated an earlier pair of user and item."""
    skipped: dict[str, int] = Field(default_factory=dict)
    """How many rows gave no entry, by reason."""

    @property
    def rule(self) -> str:
        """The override `duplicates` that settles repeated pairs in the same way."""
        return "latest" if self.by_time else self.duplicates or "last"


class Finding(Document):
    """A check that new ratings or a new model did not pass."""

    check: str
    """values, volume, new ids, flood, taste, repeat, future, rollback or model."""
    detail: Message
    """What the check found, in words."""


class Addition(Document):
    """One upload's part of a dataset, by which later ones are judged."""

    digest: str | None = None
    """A hash of the file's bytes."""
    row_digest: str | None = None
    """A hash of its rows, which is the same in any order and in any format."""
    rows: float | None = None
    """How many rows it added to an earlier dataset. Null for a first upload."""
    new_users: float = 0
    """The share of those rows whose user the dataset lacked."""
    new_items: float = 0
    """The share of those rows whose item the dataset lacked."""


class Dataset(Shelved):
    """Uploaded events, with the matrix of ratings that they give, for jobs to train on."""

    users: int
    """How many users it has."""
    items: int
    """How many items it has."""
    entries: int
    """How many pairs of user and item it has."""
    events: int = 0
    """How many rows it keeps. A pair may have several."""
    reading: Reading
    """How its file was read."""
    notes: list[Message]
    """How the file was read, in words, with every guess and the override that undoes it."""
    file_name: str | None = None
    """The name of that file, if the upload gave one."""
    extends: str | None = None
    """The id of the dataset that this one was built on. It does not depend on it."""
    extends_name: str | None = None
    """The name by which the upload gave that dataset, if it gave a name."""
    has_times: bool = False
    """Whether its events have times."""
    item_table: ItemTable | None = None
    """Its table of titles and attributes, if it has one."""
    additions: list[Addition] = Field(default_factory=list)
    """The last uploads that led to this dataset, the latest last."""
    findings: list[Finding] = Field(default_factory=list)
    """What is odd about the last of them, beside the dataset that it extends."""
    skipped_checks: dict[str, str] = Field(default_factory=dict)
    """The checks that could not judge the last of them, each with the reason."""

    @model_validator(mode="after")
    def _has_events(self) -> Self:
        self.events = self.events or self.entries  # an earlier format has one for each pair
        return self


class DatasetChoice(Request):
    """The dataset that a name is to stand for. Null frees the name."""

    dataset: str | None
    """A dataset's id or name, or null."""


class DatasetPage(Page):
    """One page of datasets, newest first."""

    datasets: list[Dataset]
    """The datasets on this page."""


def warn_of(dataset: Dataset) -> None:
    """Warn the caller's caller of what the reader guessed, merged or skipped."""
    table = dataset.item_table.notes if dataset.item_table else []
    for note in dataset.notes[1:] + table:  # the first only names the format
        warnings.warn(note, stacklevel=3)
