"""Reads a file of ratings in any supported format, which it tells by content and not by name."""

from pathlib import Path

from coded_als.internal.errors import Problem
from coded_als.internal.ratings import Ratings
from coded_als.internal.reading.context import NO_VALUES, ReadContext
from coded_als.internal.reading.formats import archives, delimited, json_text, matrices, typed
from coded_als.internal.reading.formats.text import Text
from coded_als.internal.reading.limits import ReadLimits
from coded_als.internal.reading.summary import summarise
from coded_als.internal.reading.tables.grid import Grid
from coded_als.internal.reading.tables.layout import find_layout
from coded_als.internal.reading.tables.long import read_long
from coded_als.internal.reading.tables.numbers import DecimalComma
from coded_als.internal.reading.tables.wide import read_wide
from coded_als.internal.schema.datasets import Reading, ReadOptions

# The first bytes of formats that are not supported, so that the error can name them.
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code",
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel workbook",
    (b"\x89HDF",): "HDF5",
    (b"ARROW1",): "Arrow",
    (b"SQLite format",): "a SQLite database",
    (b"\x28\xb5\x2f\xfd",): "compressed with Zstandard",
    (b"%PDF",): "a PDF",
}


def read(
    path: Path, options: ReadOptions, limits: ReadLimits
) -> tuple[Ratings, Reading, list[str]]:
    """Return a file's ratings, a record of how they were read, and notes for the user.

    Scratch files are written beside `path`.
    """
    context = ReadContext(options, limits, path.parent)
    try:
        ratings = _read(path, context)
    except DecimalComma:  # the numbers before it were read with the wrong mark
        return read(path, options.model_copy(update={"decimal": ","}), limits)
    if not ratings.entries:
        raise Problem(NO_VALUES)
    _refuse_unused(options, context.reading)
    return ratings, context.reading, summarise(context.reading) + context.notes


def _refuse_unused(options: ReadOptions, reading: Reading) -> None:
    """Refuse an override that had no effect: the file is not what its sender thinks it is."""
    is_table = reading.layout == "ratings"
    used = dict.fromkeys(("user", "item", "value"), is_table) | {
        name: getattr(reading, name) is not None
        for name in ("delimiter", "encoding", "row_labels", "sheet")
    }
    used["layout"] = options.layout == reading.layout
    for name, was_used in used.items():
        if getattr(options, name) is not None and not was_used:
            raise Problem(
                f"{name} does not apply, so leave it out: the file was {summarise(reading)[0]}"
            )


def _read(path: Path, context: ReadContext) -> Ratings:
    found = _open(archives.unpack(path, context), context)
    if isinstance(found, Ratings):
        return found
    table = find_layout(found, context)
    context.reading.layout, context.reading.header = table.layout, table.header is not None
    return (read_long if table.layout == "ratings" else read_wide)(table, context)


def _open(path: Path, context: ReadContext) -> Ratings | Grid:
    """Return the ratings of a matrix format, or the cells of a table that has yet to be read."""
    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith(b"\x93NUMPY"):
        return matrices.read_npy(path, context)
    if start.startswith(b"PAR1"):
        return typed.open_parquet(path, context)
    if start.startswith(archives.ZIP):  # the only zip files that unpacking leaves
        is_workbook = archives.is_workbook(path)
        return (typed.open_workbook if is_workbook else matrices.read_npz)(path, context)
    for marks, what in _REFUSED.items():
        if start.startswith(marks):
            raise Problem(f"the file is {what}; save it as CSV, xlsx, Parquet or .npy instead")

    text = Text(path, context)
    if not text.opening:
        raise Problem("the file is empty; send ratings or a matrix")
    if matrices.BANNER.search(text.opening):
        return matrices.read_matrix_market(text, context)
    if json_text.looks_like_json(text.opening) and not context.options.delimiter:
        return json_text.open_json(text, context)
    return delimited.open_delimited(text, context)
