"""The state that all steps of reading one file share."""

from dataclasses import dataclass, field
from pathlib import Path

from coded_als.internal.reading.limits import ReadLimits
from coded_als.internal.schema.datasets import Reading, ReadOptions

NO_VALUES = "the file is empty of ratings: no row has a value; check value and missing"


@dataclass
class ReadContext:
    """The options and limits for reading one file, and the record of how it was read."""

    options: ReadOptions
    limits: ReadLimits
    scratch: Path
    reading: Reading = field(default_factory=Reading)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Add a note for the user, unless it is there already."""
        if text not in self.notes:
            self.notes.append(text)

    def skip(self, reason: str, rows: int) -> None:
        """Count rows that were left out for this reason."""
        if rows:
            self.reading.skipped[reason] = self.reading.skipped.get(reason, 0) + rows


def quoted(text: object) -> str:
    """Return a piece of the user's file in quotes, cut short enough for a message."""
    text = str(text)
    return repr(text if len(text) <= 40 else f"{text[:40]}…")
