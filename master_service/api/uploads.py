"""Streams a request's file to disk, from a raw or a multipart body."""

import asyncio
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from fastapi import Request
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from coded_als.internal.errors import Problem, TooLarge, describe_bytes

_WRITE_BYTES = 4 << 20  # how much is held in memory before a thread writes it


async def receive_file(request: Request, path: Path, limit: int) -> None:
    """Write the request's file to `path`, refusing a body of more than `limit` bytes."""
    too_large = TooLarge(
        f"the upload is larger than {describe_bytes(limit)}; "
        "compress it, or raise CODED_ALS_MAX_UPLOAD_BYTES"
    )
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    kind, parameters = parse_options_header(request.headers.get("content-type"))
    boundary = parameters.get(b"boundary") if kind == b"multipart/form-data" else None

    with await asyncio.to_thread(path.open, "wb") as file:
        form = _OnePartForm(boundary, file) if boundary else None
        write = form.writelines if form else file.writelines
        received, written, held = 0, 0, []
        async for chunk in request.stream():
            received += len(chunk)
            if received > limit:
                raise too_large
            held.append(chunk)
            if received - written >= _WRITE_BYTES:
                await asyncio.to_thread(write, held)
                written, held = received, []
        await asyncio.to_thread(write, held)
    if form and not form.ended:
        raise Problem("the multipart body is cut short; send it again")


class _OnePartForm:
    """Writes the one part of a multipart form straight to a file.

    Starlette's form parser would spool it to the system's temporary folder first.
    """

    def __init__(self, boundary: bytes, file: BinaryIO) -> None:
        self.ended = False
        self._parts = 0
        self._boundary, self._file = boundary, file
        self._parser: MultipartParser | None = None

    def writelines(self, chunks: Iterable[bytes]) -> None:
        try:
            self._parser = self._parser or MultipartParser(
                self._boundary,
                {"on_part_begin": self._begin, "on_part_data": self._data, "on_end": self._end},
            )
            self._parser.write(b"".join(chunks))
        except FormParserError as error:
            raise Problem(f"the multipart body is malformed: {error}") from None

    def _begin(self) -> None:
        self._parts += 1
        if self._parts > 1:
            raise Problem("the form has more than one part; put options in the URL's query")

    def _data(self, data: bytes, start: int, end: int) -> None:
        self._file.write(data[start:end])

    def _end(self) -> None:
        self.ended = True
