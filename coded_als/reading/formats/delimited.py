"""Opens delimited text, finding its delimiter."""

import re
from collections import Counter
from collections.abc import Iterator

import polars as pl

from coded_als.base.errors import Problem
from coded_als.reading.context import ReadAgain, ReadContext, advice
from coded_als.reading.formats.blocks import as_blocks, has_blocks
from coded_als.reading.formats.dialect import WITHIN_LINES, Dialect, lines_of
from coded_als.reading.formats.text import Text
from coded_als.reading.tables.grid import COMMENT_MARKS, HEAD_ROWS, Grid, Need, Row, is_number

_MARKS = ["\t", "::", ";", "|", ",", "\x01"]
_LISTED_CHUNK_BYTES = 1 << 20  # a short cell in a list takes many times its text
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


def open_delimited(text: Text, context: ReadContext) -> Grid:
    lines = _first_lines(text)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I)  # Excel's own first line
    if declared:
        lines[0] = "# sep\n"
    given = context.options.delimiter or (declared and declared[1])
    quote = context.options.quote
    dialect = Dialect(_NAMED.get(given, given) if given else _sniff(lines, quote), quote)
    if dialect.delimiter == quote:
        raise Problem(f"{quote!r} cannot both separate and quote cells; change quote or delimiter")
    context.reading.delimiter = dialect.delimiter

    def batches(first: int, width: int, need: Need) -> Iterator[pl.DataFrame]:
        chunks = text.chunks(_LISTED_CHUNK_BYTES if need.as_lists else None)
        return dialect.frames(_from_line(chunks, first), first, width, need)

    head = dialect.sample(lines)
    if len(head) < 2:
        list(dialect.rows(lines, 1))  # raises if an unclosed quote cut the sample short
    grid = Grid(head, batches, unit="line")
    return as_blocks(grid, context) if has_blocks(grid) and not context.options.header else grid


def _sniff(lines: list[str], quote: str | None) -> str:
    """Return the delimiter that splits these lines best, or refuse a tie."""
    scores = dict.fromkeys([*_MARKS, " "], (0.0, 0))
    for mark in scores:
        if mark != quote and any(mark in line or (mark == " " and "\t" in line) for line in lines):
            try:
                scores[mark] = _score(mark, Dialect(mark, quote).sample(lines))
            except ReadAgain:
                scores[mark] = _score(mark, Dialect(mark, WITHIN_LINES).sample(lines))
    best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    if not scores[best][0]:
        return ","
    if scores[best] == scores[second] and " " not in (best, second):
        raise Problem(
            f"both {best!r} and {second!r} could separate the columns; set "
            f"{advice(delimiter=_name(best))} or {advice(delimiter=_name(second))}"
        )
    return best


def _name(delimiter: str) -> str:
    return next((name for name, mark in _NAMED.items() if mark == delimiter), delimiter)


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
    # Free text seldom has tabs or double colons, so other marks in the cells count less there.
    doubt = 0.4 if delimiter in ("\t", "::") else 1
    clean = len(cells) - doubt * sum(
        not n and any(mark in c for mark in others) for n, c in zip(numbers, cells, strict=True)
    )
    # Text is full of spaces that separate nothing, so they must win clearly.
    handicap = 0.8 if delimiter == " " and not all(numbers[len(regular[0]) :]) else 1
    return handicap * len(regular) * (0.1 + clean / len(cells)), sum(numbers)


def _is_remark(row: Row) -> bool:
    """Return whether a row is a comment, and not data whose id starts with a comment mark."""
    return row.cells[0].startswith(COMMENT_MARKS) and not any(map(is_number, row.cells[1:40]))


def _first_lines(text: Text) -> list[str]:
    """Return enough of the first lines to judge the table by, and fewer if they are very long."""
    lines: list[str] = []
    size = filled = 0
    for line in (line for chunk in text.chunks(1 << 16) for line in lines_of(chunk)):
        lines.append(line)
        size, filled = size + len(line), filled + (not line.isspace())
        enough = 3 if size > 1 << 24 else 10 if size > 1 << 20 else HEAD_ROWS
        if filled >= enough:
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
