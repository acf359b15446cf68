from datetime import UTC, datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Precision = Literal["float32", "float64"]


class Request(BaseModel):
    """Refuses unknown fields, so that a misspelt option is never silently ignored."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_max_length=10_000,  # a bound also makes pydantic refuse what is not Unicode
        use_attribute_docstrings=True,
    )


class Document(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Stored(Document):
    id: str
    created: datetime = Field(default_factory=lambda: datetime.now(UTC))


class Page(Document):
    total: int
    """How many there are on all pages together."""


def example(**fields: Any) -> ConfigDict:
    """For the OpenAPI document."""
    return ConfigDict(json_schema_extra={"examples": [fields]})
