"""Delimited text.

Polars parses every chunk that is regular, which is nearly always all of them. The standard
library's slower and more forgiving parser takes the others, and can name the line at fault.
"""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress

import polars as pl

from common.errors import Problem
from master_service.datasets.context import ReadContext
from master_service.datasets.formats.text import Text
from master_service.datasets.tables.grid import (
    COMMENT_MARKS,
    HEAD_ROWS,
    Grid,
    Row,
    frames_of,
    head_of,
    is_number,
)

_MARKS = ["\t", "::", ";", "|", ",", "\x01"]
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_PADDING = " \t\xa0\ufeff"
_STAND_IN = "\x1f"  # for a delimiter that is not one byte, since both parsers need that


def open_delimited(text: Text, context: ReadContext) -> Grid:
    lines = _first_lines(text)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I)  # Excel's own first line
    if declared:
        lines[0] = "# sep\n"
    given = context.options.delimiter or (declared and declared[1])
    dialect = _Dialect(_NAMED.get(given, given) if given else _sniff(lines))
    context.reading.delimiter = dialect.delimiter

    def batches(first: int, width: int) -> Iterator[pl.DataFrame]:
        return dialect.frames(_from_line(text.chunks(), first), first, width)

    head = dialect.sample(lines)
    if not head:
        list(dialect.rows(lines, 1))  # raises if a quote is why
    return Grid(head, batches, unit="line")


class _Dialect:
    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self._mark = delimiter if len(delimiter.encode()) == 1 else _STAND_IN

    def frames(self, chunks: Iterator[bytes], number: int, width: int) -> Iterator[pl.DataFrame]:
        pending: deque[str] = deque()

        def lines() -> Iterator[str]:
            nonlocal number
            while True:
                if not pending:  # a quoted cell with line breaks reaches into the next chunk
                    pending.extend(_lines(next(chunks, b"")))
                if not pending:
                    return
                number += 1
                yield pending.popleft()

        def irregular_rows() -> Iterator[Row]:
            for row in self.rows(lines(), number):
                yield row
                if not pending:
                    return

        for chunk in chunks:
            frame = self._regular(chunk, width)
            if frame is None:
                pending.extend(_lines(chunk))
                yield from frames_of(irregular_rows(), width, "line")
            else:
                yield frame.with_columns(number=pl.int_range(number, number + len(frame)))
                number += len(frame)

    def rows(self, lines: Iterable[str], number: int) -> Iterator[Row]:
        taken: list[str] = []

        def feed() -> Iterator[str]:
            for line in lines:
                taken.append(self._marked(line))
                yield taken[-1]

        parser = csv.reader(feed(), delimiter=self._mark, skipinitialspace=True, strict=True)
        while True:
            try:
                cells = next(parser)
            except StopIteration:
                return
            except csv.Error:
                cells = self._oddly_quoted(taken, number)
            if self._mark == _STAND_IN:
                cells = [cell.replace(_STAND_IN, self.delimiter) for cell in cells]
            yield Row(number, [cell.strip(_PADDING) for cell in cells])
            number += len(taken)
            taken.clear()

    def sample(self, lines: list[str]) -> list[Row]:
        """The rows before any fault, which may only be where the sample was cut."""
        rows: list[Row] = []
        with suppress(Problem):
            rows.extend(self.rows(lines, 1))
        return head_of(rows)

    def _marked(self, line: str) -> str:
        if self.delimiter == " ":
            return line.replace("\t", " ").strip() + "\n"
        return line.replace(self.delimiter, self._mark)

    def _oddly_quoted(self, lines: list[str], number: int) -> list[str]:
        """Blanks after a closing quote, backslash escapes, or quotes that are part of the text."""
        line, mark = lines[0], re.escape(self._mark)
        if len(lines) == 1:
            tidy = re.sub(rf'" +(?={mark}|$)', '"', line).replace('\\"', '""')
            with suppress(csv.Error):
                options = {"delimiter": self._mark, "skipinitialspace": True, "strict": True}
                return next(csv.reader([tidy], **options))  # type: ignore[arg-type]
            if line.count('"') % 2 == 0:
                return line.rstrip("\n").split(self._mark)
        raise Problem(
            f'line {number} opens a quote that does not close; write a quote in text as ""'
        )

    def _regular(self, chunk: bytes, width: int) -> pl.DataFrame | None:
        """One row for each line, or None."""
        mark, has_quotes = self._mark, b'"' in chunk
        if self.delimiter == " " or mark == _STAND_IN:
            if has_quotes:
                return None
            chunk = self._marked_chunk(chunk)
        if has_quotes:
            code = f"\\x{ord(mark):02x}"
            cell = f'(?:"(?:[^"\\n]|"")*"|[^"\\n{code}]*)'
            if not _as_series(chunk).str.contains(f"^(?:{cell}[{code}\\n])*$").item():
                return None
        names = [str(position) for position in range(width)]
        try:
            frame = pl.read_csv(
                mark.join(names).encode() + b"\n" + chunk,
                separator=mark,
                quote_char='"' if has_quotes else None,
                schema=dict.fromkeys(names, pl.String),
            )
        except pl.exceptions.PolarsError:
            return None
        padding = _PADDING.replace(mark, "")
        if has_quotes or any(blank.encode()[-1:] in chunk for blank in padding):
            frame = frame.select(pl.all().str.strip_chars(padding).replace("", None))
        return frame

    def _marked_chunk(self, chunk: bytes) -> bytes:
        text = _as_series(chunk).str
        if self.delimiter == " ":
            marked = text.replace_all(r"[ \t]{2,}|\t", " ").str.replace_all(r"(?m)^ | $", "")
        else:
            marked = text.replace_all(self.delimiter, self._mark, literal=True)
        return bytes(marked.cast(pl.Binary).item())


def _sniff(lines: list[str]) -> str:
    """The delimiter that gives the most rows of one width, with the fewest other marks in them."""
    scores = {mark: _score(mark, _Dialect(mark).sample(lines)) for mark in [*_MARKS, " "]}
    best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    if not scores[best][0]:
        return ","
    if scores[best] == scores[second] and " " not in (best, second):
        raise Problem(f"both {best!r} and {second!r} could separate the columns; set delimiter")
    return best


def _score(delimiter: str, rows: list[Row]) -> tuple[float, int]:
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
    return row.cells[0].startswith(COMMENT_MARKS) and not any(map(is_number, row.cells[1:]))


def _first_lines(text: Text) -> list[str]:
    lines: list[str] = []
    size = filled = 0
    for line in (line for chunk in text.chunks(1 << 16) for line in _lines(chunk)):
        lines.append(line)
        size, filled = size + len(line), filled + (not line.isspace())
        if filled >= HEAD_ROWS or (size > 1 << 20 and filled >= 10):
            break
    return lines


def _from_line(chunks: Iterator[bytes], first: int) -> Iterator[bytes]:
    unwanted = first - 1
    for chunk in chunks:
        if unwanted:
            *dropped, chunk = chunk.split(b"\n", unwanted)
            unwanted -= len(dropped)
        if chunk:
            yield chunk


def _lines(chunk: bytes) -> Iterator[str]:
    return io.StringIO(chunk.decode(), newline="\n")


def _as_series(chunk: bytes) -> pl.Series:
    """For Polars' regular expressions, which are fast and release the interpreter's lock."""
    return pl.Series([chunk]).cast(pl.String)
