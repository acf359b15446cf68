"""The base classes of the API's requests and responses."""

from datetime import UTC, datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Precision = Literal["float32", "float64"]


class Request(BaseModel):
    """Input from a caller. Unknown fields are refused, so that a misspelt option is noticed."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_max_length=10_000,  # a bound also makes pydantic refuse what is not Unicode
        use_attribute_docstrings=True,
    )


class Document(BaseModel):
    """A response, or a part of one. Its fields' docstrings go into the OpenAPI document."""

    model_config = ConfigDict(use_attribute_docstrings=True)


class Stored(Document):
    """A record that the master keeps under an id."""

    id: str
    created: datetime = Field(default_factory=lambda: datetime.now(UTC))


class Page(Document):
    """One page of a longer list."""

    total: int
    """How many records there are on all pages together."""


def example(**fields: Any) -> ConfigDict:
    """Return a model config that shows these fields as an example in the OpenAPI document."""
    return ConfigDict(json_schema_extra={"examples": [fields]})
