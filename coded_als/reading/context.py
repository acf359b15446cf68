"""The options, limits and notes that all steps of reading one source share."""

import errno
import math
import re
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from polars.exceptions import PanicException

from coded_als.base.errors import CodedALSError, Problem, TooLarge, describe_bytes
from coded_als.base.scratch import Scratch, entries_in_memory
from coded_als.schema.datasets import Reading, ReadOptions
from coded_als.schema.limits import ReadLimits

NO_VALUES = "the file is empty of ratings: no row has a value; check value and missing"
THREE_COLUMNS = "if the three columns are user, item and rating, set layout=ratings"

_PLAIN = re.compile(r"[-+=,./*\w]*\w")


class ReadAgain(Exception):
    """Raised when a file turns out to need these overrides, so that reading starts again."""

    def __init__(self, note: str | None = None, **overrides: object) -> None:
        super().__init__(note)
        self.note, self.overrides = note, overrides


@dataclass
class ReadContext:
    """The options and limits for reading one file, and the record of how it was read."""

    options: ReadOptions
    limits: ReadLimits
    scratch: Path
    memory: float = math.inf  # the most bytes that reading could ever be given
    is_for_items: bool = False  # whether a table of items is wanted, and not ratings
    earlier: Reading | None = None  # how the dataset that this file extends was read
    carried: frozenset[str] = frozenset()  # the options that were taken from `earlier`
    reading: Reading = field(default_factory=Reading)
    notes: list[str] = field(default_factory=list)
    unpacked: Counter[int] = field(default_factory=Counter)  # bytes, by layer of packing
    layer: int = 0

    def note(self, text: str) -> None:
        """Add a note for the user, unless it is there already."""
        if text not in self.notes:
            self.notes.append(text)

    def is_asked_for(self, role: str) -> bool:
        """Return whether the user named this role's column for this very file."""
        return bool(getattr(self.options, role)) and role not in self.carried

    def fresh(self) -> "ReadContext":
        """Return a copy with an empty record and no notes, for an attempt that may be dropped."""
        return replace(self, reading=Reading(), notes=[], unpacked=self.unpacked.copy())

    def scratch_file(self) -> Path:
        """Return a new path in the scratch folder. No name from the user's file is ever used."""
        return self.scratch / f"scratch-{uuid.uuid4().hex}"

    def count_unpacked(self, size: int) -> None:
        """Refuse a file once one layer of its packing, over all members, has yielded too much."""
        self.unpacked[self.layer] += size
        self.limits.check_unpacked(self.unpacked[self.layer])

    @property
    def arrays(self) -> Scratch:
        """The maker of arrays with a number for each row, which go to disk if they are large."""
        most = entries_in_memory(self.memory) if self.memory < math.inf else math.inf
        return Scratch(self.scratch, most)

    def expect_bytes(self, size: float, what: str) -> None:
        if size > self.memory:
            raise TooLarge(
                f"reading {what} takes over {describe_bytes(size)}, and the master has room for "
                f"{describe_bytes(self.memory)}; give it more memory, and raise "
                "CODED_ALS_MEMORY_BUDGET if that is set"
            )

    def skip(self, reason: str, rows: int) -> None:
        """Count rows that were left out for this reason."""
        if rows:
            self.reading.skipped[reason] = self.reading.skipped.get(reason, 0) + rows


def advice(**overrides: object) -> str:
    """Return overrides as a message offers them: `user=0 item='Film name'`."""
    texts = ((name, str(value)) for name, value in overrides.items())
    return " ".join(f"{name}={v if _PLAIN.fullmatch(v) else repr(v)}" for name, v in texts)


def is_no_parsing_fault(error: BaseException) -> bool:
    """Return whether an error speaks for itself: a refusal, or a fault of the disk or of memory."""
    is_of_disk = getattr(error, "errno", None) not in (None, errno.EINVAL)
    return is_of_disk or isinstance(error, CodedALSError | ReadAgain | MemoryError)


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Blame the file for whatever another library's parser raises on it."""
    try:
        yield
    except (Exception, PanicException) as error:
        if is_no_parsing_fault(error):
            raise
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise Problem(f"the {kind} file cannot be read: {cause}; export it again") from None
