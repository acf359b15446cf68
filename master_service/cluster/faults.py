"""The ways in which a request to a worker can fail."""

import errno
import resource

from coded_als.base.errors import Unavailable
from common.messages import MissingShards


class OutOfFiles(Unavailable):
    """The master cannot open another connection or file. This fault is its own, and no worker's."""

    def __init__(self) -> None:
        most, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        super().__init__(
            f"the master has reached its limit of {most:,} open files; raise the hard limit, "
            "with `ulimit -Hn` or Docker's `--ulimit nofile`"
        )

    @staticmethod
    def caused(error: BaseException | None) -> bool:
        """Return whether a limit on open files led to this error."""
        while error and getattr(error, "errno", None) not in (errno.EMFILE, errno.ENFILE):
            error = error.__cause__
        return error is not None


class WorkerError(Exception):
    """A request to a worker failed. The round goes on without it."""


class Unreachable(WorkerError):
    """The worker could not be asked, or the connection broke before it answered."""


class Refused(WorkerError):
    """The worker answered with an HTTP error."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class WrongAnswer(WorkerError):
    """The worker's answer is malformed or has the wrong numbers, so it is set aside."""


class LacksShards(WorkerError):
    """The worker could not get some shards of a factor from its peers."""

    def __init__(self, missing: MissingShards) -> None:
        super().__init__(f"it lacks {len(missing.late + missing.wrong)} shards of a factor")
        self.missing = missing
