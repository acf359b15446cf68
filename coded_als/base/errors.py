"""Errors whose message is meant for the user: it names the cause and the way out."""

import traceback

IN_ITEMS = "in the item table: "  # how the refusal of one begins


class CodedALSError(Exception):
    """An error that the user can put right. The message names the cause and the way out."""


class UnknownId(CodedALSError):
    """A user or item id had no rating in the model's training."""


class OwnFault(CodedALSError):
    """A bug in this project. `trace` is for the log, and survives the way from another process."""

    def __init__(self, message: str, cause: BaseException | None = None) -> None:
        self.trace = "".join(traceback.format_exception(cause)) if cause else ""
        if cause:
            message += f" met a bug in coded-als ({type(cause).__name__}), and no fault of the "
            message += "file's; please report it, with the traceback in the log"
        super().__init__(message)


class Problem(CodedALSError):
    """An error with an HTTP status, reported as an RFC 9457 document or as a job's `error`."""

    status = 422


class Forbidden(Problem):
    """The caller's token does not give the right to do this."""

    status = 403


class NotFound(Problem):
    """The thing that a request names does not exist."""

    status = 404


class Conflict(Problem):
    """The request is sound, but the service's present state rules it out."""

    status = 409


class TooLarge(Problem):
    """An input or a job exceeds a limit on size."""

    status = 413


class TooMany(Problem):
    """A limit on how many things may wait or run at once has been reached."""

    status = 429


class DiskFull(Problem):
    """The disk has no room for what must be written."""

    status = 507


class Unavailable(Problem):
    """The service cannot do this now, but may be able to later."""

    status = 503


def describe_bytes(count: float) -> str:
    """Return a size in words, such as "1.5 GiB"."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.4g} {unit}"
        count /= 1024
    return f"{count:.4g} TiB"


class ApiError(CodedALSError):
    """A master refused a request, or the reader in this process refused the data."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail

    def __str__(self) -> str:
        return self.detail
