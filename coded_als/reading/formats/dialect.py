"""Parses text with a known delimiter.

Polars parses every chunk that is regular, which is nearly always all of them. The standard
library's slower and more forgiving parser takes the others, and can name the line at fault.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from coded_als.base.errors import Problem
from coded_als.reading.context import ReadAgain
from coded_als.reading.tables.grid import Need, Row, frames_of, from_lists, head_of, is_number

_PADDING = " \t\xa0\ufeff"
_SUBSTITUTE = "\x1f"  # replaces a longer delimiter, since both parsers need a single byte
# In place of the override `quote`, once a file has shown stray quotes: no quote spans two lines.
WITHIN_LINES = "within lines"
_MOST_PARSED_COLUMNS = 200  # Polars spends kilobytes on each column, so wider rows become lists

csv.field_size_limit(max(csv.field_size_limit(), 16 << 20))  # a review can be long


class QuoteInDoubt(Problem):
    """Valid quoting, in which each line of a cell could also be a row of text."""


class Dialect:
    """A parser for text with one delimiter. A space stands for any run of blanks.

    `quote` is the override. Without one, cells are quoted with " unless the file shows otherwise.
    """

    def __init__(self, delimiter: str, quote: str | None = None) -> None:
        self.delimiter, self._is_guessed = delimiter, quote is None
        self._is_within_lines = quote == WITHIN_LINES
        self._quote = None if quote == "none" else '"' if quote in (None, WITHIN_LINES) else quote
        self._mark = delimiter if len(delimiter.encode()) == 1 else _SUBSTITUTE
        self._is_marked = delimiter == " " or self._mark == _SUBSTITUTE  # lines are rewritten first

    def frames(
        self, chunks: Iterator[bytes], number: int, width: int, need: Need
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
            for row in self.rows(lines(), number, width):
                yield row
                if not pending:
                    return

        misses = 0  # a chunk that does not fit the types is parsed twice, so stop trying them soon
        for chunk in chunks:
            frame = None
            if not need.as_lists and width <= _MOST_PARSED_COLUMNS:
                frame = (
                    self._regular(chunk, width, need.types) if need.types and misses < 3 else None
                )
                if frame is None:
                    misses += 1
                    frame = self._regular(chunk, width, {})
            if frame is None:
                frame = self._split(chunk, width, need)
            if frame is None:
                pending.extend(lines_of(chunk))
                yield from frames_of(irregular_rows(), width, "line", need)
            else:
                yield frame.with_columns(number=pl.int_range(number, number + len(frame)))
                number += len(frame)

    def rows(self, lines: Iterable[str], number: int, width: int = 0) -> Iterator[Row]:
        """Yield the lines' rows by the slow, forgiving parser, numbered from `number`.

        `width` is that of the rows before them, if it is known.
        """
        taken: list[str] = []

        def feed() -> Iterator[str]:
            for line in lines:
                taken.append(self._marked(line))
                yield taken[-1]

        parser = map(self._cells, feed()) if self._is_within_lines else self._parser(feed())
        while True:
            try:
                cells = next(parser)
            except StopIteration:
                return
            except csv.Error:
                cells = self._oddly_quoted(taken, number)
            # If a cell truly holds a line break, the row is complete and its first line is short.
            is_odd = len(taken) > 1 and not len(self._cells(taken[0])) < len(cells) == width
            if is_odd and self._is_guessed and self._are_rows(taken):
                raise self._stray_quote(taken, number)
            width = len(cells) if len(cells) > 1 else width
            if self._mark == _SUBSTITUTE:
                cells = [cell.replace(_SUBSTITUTE, self.delimiter) for cell in cells]
            yield Row(number, [cell.strip(_PADDING) for cell in cells])
            number += len(taken)
            taken.clear()

    def sample(self, lines: list[str]) -> list[Row]:
        """Return the first rows, stopping quietly at a fault: the sample may end in mid-quote."""
        rows: list[Row] = []
        with suppress(Problem):
            rows.extend(self.rows(lines, 1))
        return head_of(rows)

    def _parser(self, lines: Iterable[str]) -> Iterator[list[str]]:
        quoting: Any = csv.QUOTE_MINIMAL if self._quote else csv.QUOTE_NONE
        return csv.reader(
            lines,
            delimiter=self._mark,
            quotechar=self._quote,
            quoting=quoting,
            skipinitialspace=True,
            strict=True,
        )

    def _cells(self, line: str) -> list[str]:
        """Return one line's cells. A quote that does not enclose a whole cell is plain text."""
        mark = re.escape(self._mark)
        # Where blanks are the delimiter, a run of them is scanned once, and not from each blank.
        cell = rf'(?:(?<!  ) +)?"((?:[^"]|"")*)" *|([^{mark}]*)'
        found = re.findall(f"(?:{cell}){mark}", line.rstrip("\n") + self._mark)
        return [plain or enclosed.replace('""', '"') for enclosed, plain in found]

    def _are_rows(self, lines: list[str]) -> bool:
        """Return whether the lines that one quoted cell spans are each a row like the first."""
        shapes = {self._shape(line) for line in lines if not line.isspace()}
        return len(shapes) == 1 and len(shapes.pop()) > 1

    def _shape(self, line: str) -> tuple[bool, ...]:
        """Return which of a line's cells are numbers, if it stood alone."""
        return tuple(is_number(cell.strip()) for cell in self._cells(line))

    def _stray_quote(self, lines: list[str], number: int) -> Exception:
        """Return what to raise for a quote that takes in later lines. Numbers show them as rows."""
        if any(self._shape(lines[0])) or self.delimiter == "\t":
            note = f"line {number} has a stray quote, so no quoted cell was taken to span two lines"
            return ReadAgain(note, quote=WITHIN_LINES)
        return QuoteInDoubt(
            f"a quote on line {number} takes in the next lines, which look like rows; set "
            "quote=none if they are, or else quote='\"'"
        )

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
        line, mark, quote = lines[0], re.escape(self._mark), self._quote or ""
        if len(lines) == 1 and quote:
            tidy = re.sub(rf"({re.escape(quote)}) +(?={mark}|$)", r"\1", line).replace(
                f"\\{quote}", 2 * quote
            )
            with suppress(csv.Error):
                return next(self._parser([tidy]))
            if line.count(quote) % 2 == 0:
                return line.rstrip("\n").split(self._mark)
        if not quote:
            raise Problem(f"line {number} has a cell that is too long; shorten it")
        # Few programs quote beside tabs, and a cell after the first three is seldom an id.
        is_harmless = self.delimiter == "\t" or not any(
            cell.startswith(quote) for cell in self._cells(line)[:3]
        )
        if self._is_guessed and is_harmless and self._are_rows(lines[:-1] or lines):
            raise self._stray_quote(lines, number)
        raise Problem(
            f"line {number} opens a quote that does not close; write a quote in text as "
            f"{2 * quote}, or set quote=none if no cell is quoted"
        )

    def _split(self, chunk: bytes, width: int, need: Need) -> pl.DataFrame | None:
        """Return a chunk whose lines Polars has split into lists, or None if that is not enough."""
        if self._quote and self._quote.encode() in chunk:
            return None
        chunk = self._marked_chunk(chunk) if self._is_marked else chunk
        rows = _as_series(chunk[:-1]).str.split("\n").explode().str.split(self._mark)
        if padding := self._padding_in(chunk):
            rows = rows.list.eval(pl.element().str.strip_chars(padding))
        if not need.is_ragged and (rows.list.len() > width).any():
            if (rows.list.slice(width).list.join("") != "").any():
                return None
            rows = rows.list.head(width)
        return from_lists(rows, width, need)

    def _padding_in(self, chunk: bytes) -> str:
        padding = _PADDING.replace(self._mark, "")
        return padding if any(blank.encode()[-1:] in chunk for blank in padding) else ""

    def _regular(self, chunk: bytes, width: int, types: Mapping[int, Any]) -> pl.DataFrame | None:
        """Return a chunk parsed by Polars, or None if Polars might misread it."""
        mark, quote = self._mark, self._quote or ""
        has_quotes = bool(quote) and quote.encode() in chunk
        if self._is_marked:
            if has_quotes:
                return None
            chunk = self._marked_chunk(chunk)
        if types and (has_quotes or _has_odd_integers(chunk, mark)):
            return None
        if has_quotes:
            code, q = (f"\\x{ord(char):02x}" for char in (mark, quote))
            cell = f"(?:{q}(?:[^{q}\\n]|{q}{q})*{q}|[^{q}\\n{code}]*)"
            if not _as_series(chunk).str.contains(f"^(?:{cell}[{code}\\n])*$").item():
                return None
        names = [str(position) for position in range(width)]
        try:
            frame = pl.read_csv(
                mark.join(names).encode() + b"\n" + chunk,
                separator=mark,
                quote_char=quote if has_quotes else None,
                schema={name: types.get(int(name), pl.String) for name in names},
            )
        except pl.exceptions.PolarsError:
            return None
        if has_quotes or self._padding_in(chunk):
            padding = _PADDING.replace(mark, "")
            frame = frame.with_columns(pl.col(pl.String).str.strip_chars(padding).replace("", None))
        return frame

    def _marked_chunk(self, chunk: bytes) -> bytes:
        text = _as_series(chunk).str
        if self.delimiter == " ":
            marked = text.replace_all(r"[ \t]{2,}|\t", " ").str.replace_all(r"(?m)^ | $", "")
        else:
            marked = text.replace_all(self.delimiter, self._mark, literal=True)
        return bytes(marked.cast(pl.Binary).item())


def _has_odd_integers(chunk: bytes, mark: str) -> bool:
    """Return whether parsing ids as integers could change one, such as 007, +7 or -0."""
    if (
        b"+" in chunk
        or re.match(rb"0\d", chunk)
        or (b"-" in chunk and re.search(rb"-0[^.]", chunk))
    ):
        return True
    for start in range(0, len(chunk), 1 << 18):  # in pieces that stay in the processor's cache
        codes = np.frombuffer(memoryview(chunk)[start : start + (1 << 18) + 2], np.uint8)
        # The usual delimiters, line ends and padding all come before the point in ASCII.
        leading = codes[:-2] < ord(".")
        if mark >= ".":
            leading |= codes[:-2] == ord(mark)
        leading &= codes[1:-1] == ord("0")
        if leading.any() and (leading & (codes[2:] - np.uint8(ord("0")) < 10)).any():
            return True
    return False


def lines_of(chunk: bytes) -> Iterator[str]:
    return io.StringIO(chunk.decode(), newline="\n")


def _as_series(chunk: bytes) -> pl.Series:
    """Wrap a chunk for Polars' regular expressions, which are fast and release the GIL."""
    return pl.Series([chunk]).cast(pl.String)
