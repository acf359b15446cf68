"""Errors whose message is meant for the user: it names the cause and the way out."""


class CodedALSError(Exception):
    """Anything that a user can put right. The message names the cause and the way out."""


class UnknownId(CodedALSError):
    """The model knows nothing of this user or item."""


class Problem(CodedALSError):
    """Becomes an RFC 9457 document in a request, and the `error` of a job."""

    status = 422


class NotFound(Problem):
    status = 404


class Conflict(Problem):
    """The request is sound, but the service's present state rules it out."""

    status = 409


class TooLarge(Problem):
    status = 413


class TooMany(Problem):
    status = 429


class DiskFull(Problem):
    status = 507


class Unavailable(Problem):
    status = 503


def describe_bytes(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.4g} {unit}"
        count /= 1024
    return f"{count:.4g} TiB"
