"""The errors of `Client`, `fit` and `tune`, and the check of their options."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from coded_als.api import Job
from coded_als.base.errors import CodedALSError

_Options = TypeVar("_Options", bound=BaseModel)


class ApiError(CodedALSError):
    """A master refused a request, or the reader in this process refused the data."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


class JobFailed(CodedALSError):
    """A job ended without a model."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.job = job

    def __str__(self) -> str:
        return self.job.error or f"job {self.job.id} was {self.job.state}"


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
