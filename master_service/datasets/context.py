"""What every step of reading is given, and where it reports."""

from dataclasses import dataclass, field
from pathlib import Path

from coded_als.api import Reading, ReadOptions
from common.errors import TooLarge, describe_bytes

NO_VALUES = "the file is empty of ratings: no row has a value; check value and missing"


@dataclass(frozen=True)
class Limits:
    unpacked_bytes: int
    side: int
    id_length: int

    def check_unpacked(self, size: int) -> None:
        if size > self.unpacked_bytes:
            raise TooLarge(
                f"the file unpacks to more than {describe_bytes(self.unpacked_bytes)}; "
                "send less, or raise CODED_ALS_MAX_UNPACKED_BYTES"
            )

    def check_shape(self, users: int, items: int) -> None:
        if max(users, items) > self.side:
            raise TooLarge(
                f"the matrix is {users:,} × {items:,}, and a side may be {self.side:,} at most; "
                "raise CODED_ALS_MAX_SIDE if that is meant"
            )


@dataclass
class ReadContext:
    options: ReadOptions
    limits: Limits
    scratch: Path
    reading: Reading = field(default_factory=Reading)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def skip(self, reason: str, rows: int) -> None:
        if rows:
            self.reading.skipped[reason] = self.reading.skipped.get(reason, 0) + rows


def quoted(text: object) -> str:
    """A piece of the user's file, short enough for a message."""
    text = str(text)
    return repr(text if len(text) <= 40 else f"{text[:40]}…")
