"""Reads Matrix Market files.

SciPy's reader keeps the start of a number that it cannot parse whole, so lines are checked first.
"""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from coded_als.base.errors import Problem
from coded_als.base.notes import quoted
from coded_als.data.ratings import Ratings
from coded_als.reading.context import ReadContext, damaged
from coded_als.reading.formats.matrices import dense_ratings, sparse_ratings, two_sides
from coded_als.reading.formats.text import Text

BANNER = re.compile(rb"%MatrixMarket(?=\W+(matrix|vector)\W)", re.I)
_NUMBER = r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)"


def read_matrix_market(text: Text, context: ReadContext) -> Ratings:
    import scipy.io  # slow to import, and only this format needs it

    context.reading.format = "Matrix Market"
    path = context.scratch_file()
    with path.open("wb") as file:
        file.writelines(_checked(text.chunks()))
    with damaged("Matrix Market"):
        users, items, entries, *_ = scipy.io.mminfo(path)
        context.limits.check_shape(*two_sides((users, items)))
        if not 0 <= entries <= 2 * path.stat().st_size:
            raise Problem(f"the file declares {entries:,} entries and is too short for them")
        context.expect_bytes(16 * entries, f"{entries:,} entries")  # SciPy reads them whole
        matrix = scipy.io.mmread(path, spmatrix=False)
    if isinstance(matrix, np.ndarray):
        return dense_ratings(matrix, context)
    return sparse_ratings(matrix, context)


def _checked(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the file from its banner on, in a form that SciPy reads rightly."""
    entry, has_size, number = "", False, 0
    for chunk in chunks:
        start = 0
        while not has_size and start < len(chunk):
            end = chunk.index(b"\n", start) + 1
            line, start, number = chunk[start:end], end, number + 1
            if entry:
                has_size = bool(line.strip()) and not line.lstrip().startswith(b"%")
                yield line
            elif banner := BANNER.search(line):
                kind = line[banner.end() :].lower()
                entry = _entry_pattern(kind)
                yield b"%%MatrixMarket" + re.sub(rb"(unsigned-)?integer", b"real", kind)
        body = pl.Series([chunk[start:]]).cast(pl.String)
        body = body.str.replace_all(r"([\d.])[dD]([-+]?\d)", "${1}e$2")  # as Fortran writes it
        lines = body.str.split("\n").explode()[:-1]
        for index in (~lines.str.contains(entry)).arg_true().head(1):
            raise Problem(
                f"Line {number + index + 1} is {quoted(lines[index])}, which is no entry of the "
                "kind that the banner declares; correct either"
            )
        number += len(lines)
        yield body.str.replace_all(r"(?m)(^|[ \t])(\+|%.*)", "$1").cast(pl.Binary).item()


def _entry_pattern(kind: bytes) -> str:
    """Return the pattern of a line below the sizes. Further columns, such as times, are ignored."""
    place = "" if b"array" in kind else r"\d+\s+" if b"vector" in kind else r"\d+\s+\d+\s+"
    if b"pattern" in kind:
        return r"^\s*(\d+(\s+\d+(\s+1(\.0*)?)?)?\s*)?(%.*)?$"
    more = r"(\s+(%.*)?)?" if b"array" in kind and b"complex" not in kind else r"(\s.*)?"
    return rf"(?i)^\s*({place}{_NUMBER}{more}|%.*)?$"
