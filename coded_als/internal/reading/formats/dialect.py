"""Parses text with a known delimiter.

Polars parses every chunk that is regular, which is nearly always all of them. The standard
library's slower and more forgiving parser takes the others, and can name the line at fault.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from coded_als.internal.errors import Problem
from coded_als.internal.reading.tables.grid import (
    Hints,
    Row,
    frames_of,
    head_of,
)

_PADDING = " \t\xa0\ufeff"
_STAND_IN = "\x1f"  # replaces a longer delimiter, since both parsers need a single byte


class Dialect:
    """A parser for text with one delimiter. A space stands for any run of blanks."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self._mark = delimiter if len(delimiter.encode()) == 1 else _STAND_IN

    def frames(
        self, chunks: Iterator[bytes], number: int, width: int, hints: Hints
    ) -> Iterator[pl.DataFrame]:
        """Yield the chunks' rows as `Grid` batches. The first line has the number `number`."""
        pending: deque[str] = deque()

        def lines() -> Iterator[str]:
            nonlocal number
            while True:
                if not pending:  # a quoted cell with line breaks reaches into the next chunk
                    pending.extend(lines_of(next(chunks, b"")))
                if not pending:
                    return
                number += 1
                yield pending.popleft()

        def irregular_rows() -> Iterator[Row]:
            for row in self.rows(lines(), number):
                yield row
                if not pending:
                    return

        misses = 0  # a chunk that defies the hints is parsed twice, so give them up after a few
        for chunk in chunks:
            frame = self._regular(chunk, width, hints) if hints and misses < 3 else None
            if frame is None:
                misses += 1
                frame = self._regular(chunk, width, {})
            if frame is None:
                pending.extend(lines_of(chunk))
                yield from frames_of(irregular_rows(), width, "line")
            else:
                yield frame.with_columns(number=pl.int_range(number, number + len(frame)))
                number += len(frame)

    def rows(self, lines: Iterable[str], number: int) -> Iterator[Row]:
        """Yield the lines' rows by the slow, forgiving parser, numbered from `number`."""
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
        """Return the first rows, stopping quietly at a fault: the sample may end in mid-quote."""
        rows: list[Row] = []
        with suppress(Problem):
            rows.extend(self.rows(lines, 1))
        return head_of(rows)

    def _marked(self, line: str) -> str:
        """Return the line with each delimiter replaced by the one-byte mark."""
        if self.delimiter == " ":
            return line.replace("\t", " ").strip() + "\n"
        return line.replace(self.delimiter, self._mark)

    def _oddly_quoted(self, lines: list[str], number: int) -> list[str]:
        """Return the cells of a line whose quotes the strict parser refused.

        This allows blanks after a closing quote, backslash escapes, and quotes that are part of the
        text.
        """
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

    def _regular(self, chunk: bytes, width: int, hints: Hints) -> pl.DataFrame | None:
        """Return a chunk parsed by Polars, or None if Polars might misread it."""
        mark, has_quotes = self._mark, b'"' in chunk
        if self.delimiter == " " or mark == _STAND_IN:
            if has_quotes:
                return None
            chunk = self._marked_chunk(chunk)
        if hints and (has_quotes or _has_odd_integers(chunk)):
            return None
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
                schema={name: hints.get(name, pl.String) for name in names},
            )
        except pl.exceptions.PolarsError:
            return None
        padding = _PADDING.replace(mark, "")
        if has_quotes or any(blank.encode()[-1:] in chunk for blank in padding):
            frame = frame.with_columns(pl.col(pl.String).str.strip_chars(padding).replace("", None))
        return frame

    def _marked_chunk(self, chunk: bytes) -> bytes:
        text = _as_series(chunk).str
        if self.delimiter == " ":
            marked = text.replace_all(r"[ \t]{2,}|\t", " ").str.replace_all(r"(?m)^ | $", "")
        else:
            marked = text.replace_all(self.delimiter, self._mark, literal=True)
        return bytes(marked.cast(pl.Binary).item())


def _has_odd_integers(chunk: bytes) -> bool:
    """Return whether parsing ids as integers could change one, such as 007, +7 or -0."""
    if (
        b"+" in chunk
        or re.match(rb"0\d", chunk)
        or (b"-" in chunk and re.search(rb"-0[^.]", chunk))
    ):
        return True
    for start in range(0, len(chunk), 1 << 18):  # in pieces that stay in the processor's cache
        codes = np.frombuffer(memoryview(chunk)[start : start + (1 << 18) + 2], np.uint8)
        starts_number = codes[:-2] - np.uint8(ord(".")) > ord("9") - ord(".")
        if (
            starts_number & (codes[1:-1] == ord("0")) & (codes[2:] - np.uint8(ord("0")) < 10)
        ).any():
            return True
    return False


def lines_of(chunk: bytes) -> Iterator[str]:
    return io.StringIO(chunk.decode(), newline="\n")


def _as_series(chunk: bytes) -> pl.Series:
    """Wrap a chunk for Polars' regular expressions, which are fast and release the GIL."""
    return pl.Series([chunk]).cast(pl.String)
