"""The API's description of what changes between trainings: events, items' cells and erasures."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, StrictFloat, StrictInt

from coded_als.base.times import EitherOrder, time_of
from coded_als.schema.base import Document, Request, example

MOST_IN_A_BATCH = 5000
MOST_COLUMNS = 200
# How far ahead of the master's clock an event may be. A local time that is sent without its zone
# is up to 14 hours ahead of UTC, and the last hour is for a clock that is wrong.
CLOCK_ALLOWANCE_HOURS = 15


def _checked_id(given: str | int) -> str:
    if not (text := str(given)) or "\0" in text:
        raise ValueError("an id may not be empty, or have a zero character")
    return text


def _as_time(given: object) -> object:
    """Read a time as in a file. What is none is left for pydantic to refuse."""
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        return given
    try:
        return time_of(given) or given
    except EitherOrder as doubt:
        raise ValueError(f"{doubt}; write it as in 2024-01-31") from None


def _checked_row(row: dict[str, Any]) -> dict[str, Any]:
    if type(row.get("item")) not in (str, int):
        raise ValueError("give the item's id as `item`, beside the columns to set")
    if not all(0 < len(name.strip()) <= 200 and name.isprintable() for name in row):
        raise ValueError("a column's name has from 1 to 200 printable characters")
    return row | {"item": _checked_id(row["item"])}


_Id = Annotated[str | StrictInt, AfterValidator(_checked_id)]
_Cell = str | bool | StrictInt | float
_Row = Annotated[
    dict[str, _Cell | Annotated[list[_Cell], Field(max_length=1000, fail_fast=True)] | None],
    Field(max_length=MOST_COLUMNS, fail_fast=True),
    AfterValidator(_checked_row),
]
_Batch = Field(max_length=MOST_IN_A_BATCH, fail_fast=True)


class Event(Request):
    """One thing that a user did with an item."""

    user: _Id
    """The user's id."""
    item: _Id
    """The item's id."""
    value: StrictFloat | str | None = None
    """A number, or a word of the dataset's `weights`. By default the item was liked."""
    time: Annotated[datetime | None, BeforeValidator(_as_time)] = None
    """As in a file, such as ISO 8601; at most 15 hours ahead. By default its arrival."""
    id: _Id | None = None
    """An event with an id that was seen before is passed over, so a retry is safe."""
    basket: _Id | None = None
    """The same for all events that the user took together, such as an order's number."""


class EventBatch(Request):
    """Events for a dataset's name. They are stored all or none."""

    model_config = example(events=[{"user": "42", "item": "318", "id": "order-1017"}])

    events: Annotated[list[Event], _Batch]
    """Up to 5,000 events."""


class EventReceipt(Document):
    """What became of a batch of events, once it is on disk."""

    accepted: int
    """How many events were stored."""
    repeated: int
    """How many were passed over, because their ids had been seen."""
    deferred: bool = Field(False, exclude_if=lambda deferred: not deferred)
    """True if a replica keeps them until the master is back. The status is then 202."""


class ItemChanges(Request):
    """Cells to set in the item table of a dataset's name."""

    model_config = example(items=[{"item": "589", "in_stock": False}])

    items: Annotated[list[_Row], _Batch]
    """Each has the `item`, and values by column. Null empties a cell, and a list gives several."""


class ItemReceipt(Document):
    """How much a change of the item table has set."""

    items: int
    """How many items were named."""
    cells: int
    """How many cells were set or emptied."""
    new_columns: list[str]
    """The columns that the table did not have before."""


class ErasureRequest(Request):
    """The users to erase."""

    model_config = example(users=["42"])

    users: Annotated[list[_Id], Field(min_length=1, max_length=100_000, fail_fast=True)]
    """The users' ids."""


class Erasure(Document):
    """What held the erased users, and no longer does."""

    users: int
    """How many of the users were found anywhere."""
    events: int
    """How many stored live events were deleted."""
    datasets: list[str]
    """The ids of the datasets that were rewritten or deleted."""
    models: list[str]
    """The ids of the models that were rewritten."""
