"""The base classes of the API's requests and responses."""

import itertools
import re
import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from coded_als.base.errors import CodedALSError

_Options = TypeVar("_Options", bound=BaseModel)

_MOST_FIELDS = 100  # more than any request has
Precision = Literal["float32", "float64"]
ID = re.compile(r"(dataset|model|job)_[0-9a-f]{12}")


def _checked_name(name: str) -> str:
    if ID.fullmatch(name) or not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise ValueError("a name is up to 64 letters, digits, dots and dashes, and unlike an id")
    return name


Name = Annotated[str, AfterValidator(_checked_name)]


class Request(BaseModel):
    """Input from a caller. Unknown fields are refused, so that a misspelt option is noticed."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_max_length=10_000,  # a bound also makes pydantic refuse what is not Unicode
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _few_unknown(cls, given: Any) -> Any:
        """Keep only the first unknown fields of many, since each would get an error."""
        if not isinstance(given, dict) or len(given) <= _MOST_FIELDS:
            return given
        return dict(itertools.islice(given.items(), _MOST_FIELDS))


class Document(BaseModel):
    """A response, or a part of one. Its fields' docstrings go into the OpenAPI document."""

    model_config = ConfigDict(use_attribute_docstrings=True)


class Stored(Document):
    """A record that the master keeps under an id."""

    id: str
    """The record's id, which never changes."""
    created: datetime = Field(default_factory=lambda: datetime.now(UTC))
    """When the record was made."""


class Shelved(Stored):
    """A stored record that has files, and can be given names."""

    names: list[str] = Field(default_factory=list)
    """The names that stand for this record now."""
    size_bytes: int = 0
    """The record's size on the master's disk. A model shares its histories with its dataset."""
    events_until: dict[str, int] = Field(default_factory=dict)
    """By a dataset's name, the position in the master's log up to which it includes the events."""
    cells_until: int = 0
    """The position of the last change to an item's cells before its item table was uploaded."""


class Page(Document):
    """One page of a longer list."""

    total: int
    """How many records there are on all pages together."""


def example(**fields: Any) -> ConfigDict:
    """Return a model config that shows these fields as an example in the OpenAPI document."""
    return ConfigDict(json_schema_extra={"examples": [fields]})


def new_id(kind: str) -> str:
    """Return a random id for a dataset, a model or a job."""
    return f"{kind}_{uuid.uuid4().hex[:12]}"


def checked(kind: type[_Options], fields: Mapping[str, Any]) -> _Options:
    """Return the fields validated as `kind`, or raise a one-line error about the first bad one."""
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        message = first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            message = "unknown option"
        raise CodedALSError(f"{first['loc'][0]}: {message}" if first["loc"] else message) from None
