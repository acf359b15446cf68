"""Says in words how a file was read."""

from coded_als.internal.schema.datasets import Reading

_MERGES = {"last": "its last value", "sum": "their sum", "mean": "their mean", "max": "the largest"}


def summarise(reading: Reading) -> list[str]:
    """Return notes on how a file was read. The first names its format and columns."""
    form = [
        reading.compression and f"in {reading.compression}",
        reading.encoding,
        reading.sheet and f"sheet {reading.sheet!r}",
        reading.delimiter and f"delimiter {reading.delimiter!r}",
        reading.decimal == "," and "decimal comma",
        reading.header is not None and ("a header" if reading.header else "no header"),
        reading.row_labels is not None
        and ("row labels" if reading.row_labels else "no row labels"),
    ]
    meaning = "a matrix"
    if reading.layout == "ratings":
        value = f"values in {reading.value!r}" if reading.value else "no value column"
        meaning = f"users in column {reading.user!r}, items in {reading.item!r}, {value}"
    notes = [f"read as {', '.join([reading.format, *(part for part in form if part)])}: {meaning}"]
    if reading.merged and reading.duplicates:
        notes.append(
            f"rows that repeat a pair: {reading.merged:,}; each pair has "
            f"{_MERGES[reading.duplicates]} (set duplicates to change that)"
        )
    if reading.skipped:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in reading.skipped.items())
        notes.append(f"rows skipped: {counts}")
    return notes
