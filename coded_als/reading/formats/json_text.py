"""Opens JSON and JSON Lines. Numbers are kept as text, so that long ids survive."""

import ast
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from coded_als.base.arrays import panels
from coded_als.base.errors import Problem, TooLarge, describe_bytes
from coded_als.reading.context import ReadContext
from coded_als.reading.formats.json_tables import grid_of_records, records_of
from coded_als.reading.formats.text import Text
from coded_als.reading.tables.grid import Grid

_DECODER = json.JSONDecoder(
    parse_int=str,
    parse_float=str,
    parse_constant=str,
    object_hook=lambda fields: fields,  # a Python call now and then lets other threads run
)
_MOST_NESTING = 200  # levels
_LEAST_VALUE_BYTES = 40  # as a Python object
_STREAMED_BYTES = 1 << 20  # a longer array is parsed an element at a time
_COMMENT_LINES = re.compile(rb"(?m)^[ \t]*(#|//).*")  # safe, as no JSON string spans lines
_COMMENTS = re.compile(rb"(\s*((#|//).*|/\*(?s:.*?)\*/))*\s*")


def looks_like_json(opening: bytes) -> bool:
    """Return whether text starts as JSON does. A title in brackets or a GUID in braces does not."""
    start = rb"""\{\s*(["}]|u?'\w+':)|\[\s*([\[{\]]|$)|\[\s*("[^"\n]*"|[-\d.]+)\s*,"""
    return bool(re.match(start, _COMMENT_LINES.sub(b"", opening[_after_comments(opening) :])))


def open_json(text: Text, context: ReadContext) -> Grid:
    if _has_lines(text):
        context.reading.format = "JSON Lines"
        return grid_of_records(
            lambda: ((n, _parse(line, n)) for n, line in _numbered_lines(text)), "line"
        )

    context.reading.format = "JSON"
    # Parsed into Python objects, JSON takes about ten times its size.
    if 10 * text.size > context.limits.max_unpacked_bytes:
        raise TooLarge(
            f"{describe_bytes(text.size)} of JSON is too much; send JSON Lines, or raise "
            "CODED_ALS_MAX_UNPACKED_BYTES"
        )
    document = text.whole()
    start = _after_comments(document)
    first_line, source = 1 + document.count(b"\n", 0, start), document[start:]
    del document
    source = _COMMENT_LINES.sub(b"", source) if b"\n" in source[:-1] else source
    if source.startswith(b"[") and len(source) > _STREAMED_BYTES:
        _check_nesting(source, first_line)
        listed = source.decode()
        return grid_of_records(lambda: enumerate(_elements(listed, first_line), 1), "record")
    context.expect_bytes(_LEAST_VALUE_BYTES * source.count(b","), "one JSON object of this size")
    names, records = records_of(_parse(source, first_line), context)
    return grid_of_records(lambda: enumerate(records, 1), "record", names)


def _after_comments(text: bytes) -> int:
    match = _COMMENTS.match(text)
    return match.end() if match else 0


def _has_lines(text: Text) -> bool:
    """Return whether the text has a whole value on its first line, and more lines."""
    lines = (line for _, line in _numbered_lines(text))
    try:
        first, has_more = next(lines, b""), next(lines, None) is not None
    except TooLarge:  # a document is often one long line
        return False
    with suppress(Problem):
        return has_more and _parse(first, 1) is not None
    return False


def _numbered_lines(text: Text) -> Iterator[tuple[int, bytes]]:
    lines = (line for chunk in text.chunks(1 << 20) for line in chunk[:-1].split(b"\n"))
    return (
        (number, line) for number, line in enumerate(lines, 1) if _after_comments(line) < len(line)
    )


def _elements(source: str, first_line: int) -> Iterator[Any]:
    """Yield a JSON array's elements one by one, so that they never all exist as objects."""
    gaps, place = re.compile(r"\s*(,\s*|(\])\s*\Z)"), len(source) - len(source[1:].lstrip())
    try:
        while True:
            element, place = _DECODER.raw_decode(source, place)
            if not (gap := gaps.match(source, place)):
                raise json.JSONDecodeError("Expecting ',' delimiter", source, place)
            yield element
            if gap[2]:
                return
            place = gap.end()
    except json.JSONDecodeError as error:
        raise _invalid(error, first_line) from None


def _parse(source: bytes, first_line: int) -> Any:
    _check_nesting(source, first_line)
    try:
        return _DECODER.decode(source.decode())
    except json.JSONDecodeError as error:
        if re.match(rb"\{u?'", source):  # as Python prints a dictionary
            with suppress(ValueError, SyntaxError, TypeError):
                # By way of JSON, so that keys are text here too.
                return _DECODER.decode(json.dumps(ast.literal_eval(source.decode()), default=str))
        raise _invalid(error, first_line) from None


def _invalid(error: json.JSONDecodeError, first_line: int) -> Problem:
    place = f"line {first_line + error.lineno - 1}, column {error.colno}"
    return Problem(f"{place} is not valid JSON: {error.msg}")


def _check_nesting(source: bytes, first_line: int) -> None:
    if source.count(b"[") + source.count(b"{") <= _MOST_NESTING:
        return
    unescaped = source.replace(b"\\\\", b"").replace(b'\\"', b"") if b"\\" in source else source
    marks = unescaped.translate(None, bytes(set(range(256)) - set(b'"[]{}')))
    depth = quotes = 0
    for part in panels(len(marks), 1, 1 << 18):
        codes = np.frombuffer(marks[part], np.uint8)
        seen = quotes + np.cumsum(codes == ord('"'))
        steps = np.isin(codes, list(b"[{")).astype(int) - np.isin(codes, list(b"]}"))
        depths = depth + np.cumsum(steps * (seen % 2 == 0))
        if depths.max() > _MOST_NESTING:
            raise Problem(
                f"the JSON from line {first_line} on is nested too deeply: over {_MOST_NESTING} "
                "levels; send a list of flat records"
            )
        depth, quotes = depths[-1], seen[-1]
