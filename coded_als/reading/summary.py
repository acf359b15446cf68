"""Says in words how a file was read."""

from coded_als.reading.context import quoted
from coded_als.schema.datasets import Reading

_MERGES = {"last": "its last value", "sum": "their sum", "mean": "their mean", "max": "the largest"}


def summarise(reading: Reading) -> list[str]:
    """Return notes on how a file was read. The first names its format and columns."""
    form = [
        reading.compression and f"in {reading.compression}",
        _members(reading),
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
        meaning += f", times in {reading.time!r}" if reading.time else ""
        meaning += f", grouped in {reading.grouping}" if reading.grouping else ""
    notes = [f"read as {', '.join([reading.format, *(part for part in form if part)])}: {meaning}"]
    if reading.merged and reading.duplicates:
        notes.append(f"rows that repeat a pair: {reading.merged:,}; {describe_merging(reading)}")
    if reading.skipped:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in reading.skipped.items())
        notes.append(f"rows skipped: {counts}")
    return notes


def describe_merging(reading: Reading) -> str:
    """Return what became of repeated pairs, and the likeliest other choices."""
    has = "its latest value" if reading.by_time else _MERGES[reading.duplicates or "last"]
    is_summed = reading.duplicates == "sum"
    offers = ["duplicates=last keeps one" if is_summed else "duplicates=sum adds them up"]
    if reading.time and reading.value and not reading.by_time:
        offers.insert(0, "duplicates=latest goes by the times")
    return f"each pair has {has} ({'; '.join(offers)})"


def _members(reading: Reading) -> str | None:
    if not reading.members:
        return None
    first = quoted(reading.members[0])
    return f"{reading.parts:,} parts from {first} on" if reading.parts > 1 else f"member {first}"
