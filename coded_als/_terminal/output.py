"""Prints the commands' output, so that users' text never acts as markup or control codes."""

import codecs
import io
import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from pydantic_core import to_json

if TYPE_CHECKING:  # rich is slow to import, and a piped command may need none of it
    from rich.console import Console


def console(*, stderr: bool = False) -> "Console":
    """Return a console without markup, wide enough that piped tables do not wrap."""
    from rich.console import Console

    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 1000
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def is_watched() -> bool:
    """Return whether standard error goes to a terminal or a notebook, where a bar can be drawn."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def printable(text: object) -> str:
    """Return the text with its unprintable characters escaped."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def say(text: str) -> None:
    """Print a line of progress on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def print_json(document: object) -> None:
    """Print JSON in which all that is unprintable, or that the output cannot encode, is escaped."""
    lines = to_json(document, indent=2).decode().split("\n")
    is_unicode = (sys.stdout.encoding or "utf").lower().startswith("utf")

    def escaped(line: str) -> str:
        if line.isprintable() and (is_unicode or line.isascii()):
            return line
        return "".join(
            c if c.isprintable() and (is_unicode or c.isascii()) else json.dumps(c)[1:-1]
            for c in line
        )

    print("\n".join(map(escaped, lines)))


def never_fail_to_encode() -> None:
    """Let the streams take any text. In the C locale, which says nothing, they write UTF-8."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_unset = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if is_unset else None, errors="backslashreplace")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.table import Table

    table = Table(*header, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*("" if cell is None else printable(cell) for cell in row))
    console().print(table)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
