from pydantic import ValidationError

from coded_als.api import Job


class CodedALSError(Exception):
    """Anything that a user can put right. The message names the cause and the way out."""


class ApiError(CodedALSError):
    """The master refused a request."""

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


def invalid_option(error: ValidationError) -> CodedALSError:
    first = error.errors()[0]
    message = first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        message = "unknown option"
    return CodedALSError(f"{first['loc'][0]}: {message}" if first["loc"] else message)
