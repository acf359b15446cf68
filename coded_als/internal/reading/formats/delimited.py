"""Opens delimited text, finding its delimiter."""

import re
from collections import Counter
from collections.abc import Iterator

import polars as pl

from coded_als.internal.errors import Problem
from coded_als.internal.reading.context import ReadContext
from coded_als.internal.reading.formats.dialect import Dialect, lines_of
from coded_als.internal.reading.formats.text import Text
from coded_als.internal.reading.tables.grid import (
    COMMENT_MARKS,
    HEAD_ROWS,
    Grid,
    Hints,
    Row,
    is_number,
)

_MARKS = ["\t", "::", ";", "|", ",", "\x01"]
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


def open_delimited(text: Text, context: ReadContext) -> Grid:
    lines = _first_lines(text)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I)  # Excel's own first line
    if declared:
        lines[0] = "# sep\n"
    given = context.options.delimiter or (declared and declared[1])
    dialect = Dialect(_NAMED.get(given, given) if given else _sniff(lines))
    context.reading.delimiter = dialect.delimiter

    def batches(first: int, width: int, hints: Hints) -> Iterator[pl.DataFrame]:
        return dialect.frames(_from_line(text.chunks(), first), first, width, hints)

    head = dialect.sample(lines)
    if not head:
        list(dialect.rows(lines, 1))  # raises if a quote is why
    return Grid(head, batches, unit="line")


def _sniff(lines: list[str]) -> str:
    """Return the delimiter that splits these lines best, or refuse a tie."""
    scores = {mark: _score(mark, Dialect(mark).sample(lines)) for mark in [*_MARKS, " "]}
    best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    if not scores[best][0]:
        return ","
    if scores[best] == scores[second] and " " not in (best, second):
        raise Problem(f"both {best!r} and {second!r} could separate the columns; set delimiter")
    return best


def _score(delimiter: str, rows: list[Row]) -> tuple[float, int]:
    """Return how well a delimiter split these rows, and their count of numbers to break ties.

    A good delimiter gives many rows of one width, with few other delimiters left in the cells.
    """
    tabular = [row.cells for row in rows if len(row.cells) > 1 and not _is_remark(row)]
    if not tabular:
        return 0, 0
    width = Counter(len(cells) for cells in reversed(tabular)).most_common(1)[0][0]
    regular = [cells[:20] for cells in tabular if len(cells) == width]
    cells = [cell for row in regular for cell in row]
    numbers = [is_number(cell) and cell.count(",") < 2 and cell[-1] != "," for cell in cells]
    others = [mark for mark in _MARKS if mark != delimiter]
    clean = sum(
        n or not any(mark in c for mark in others) for n, c in zip(numbers, cells, strict=True)
    )
    # Text is full of spaces that separate nothing, so they must win clearly.
    handicap = 0.8 if delimiter == " " and not all(numbers[len(regular[0]) :]) else 1
    return handicap * len(regular) * (0.1 + clean / len(cells)), sum(numbers)


def _is_remark(row: Row) -> bool:
    """Return whether a row is a comment, and not data whose id starts with a comment mark."""
    return row.cells[0].startswith(COMMENT_MARKS) and not any(map(is_number, row.cells[1:]))


def _first_lines(text: Text) -> list[str]:
    """Return enough of the first lines to judge the table by, and fewer if they are very long."""
    lines: list[str] = []
    size = filled = 0
    for line in (line for chunk in text.chunks(1 << 16) for line in lines_of(chunk)):
        lines.append(line)
        size, filled = size + len(line), filled + (not line.isspace())
        if filled >= HEAD_ROWS or (size > 1 << 20 and filled >= 10):
            break
    return lines


def _from_line(chunks: Iterator[bytes], first: int) -> Iterator[bytes]:
    """Yield the chunks from line `first` on, counting from 1."""
    unwanted = first - 1
    for chunk in chunks:
        if unwanted:
            *dropped, chunk = chunk.split(b"\n", unwanted)
            unwanted -= len(dropped)
        if chunk:
            yield chunk
