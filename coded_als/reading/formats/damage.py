"""Turns the errors of other libraries' parsers into refusals."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from polars.exceptions import PanicException

from coded_als.base.errors import CodedALSError, Problem
from coded_als.reading.context import ReadAgain


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Blame the file for whatever a parser raises on it. Faults of disk and memory pass through."""
    try:
        yield
    except (CodedALSError, ReadAgain, MemoryError):
        raise
    except (Exception, PanicException) as error:
        if getattr(error, "errno", None) not in (None, errno.EINVAL):
            raise
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise Problem(f"the {kind} file cannot be read: {cause}; export it again") from None
