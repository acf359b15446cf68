"""Streams a request's file to disk, from a raw or a multipart body, and has it read."""

import asyncio
import re
import shutil
import threading
import uuid
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from fastapi import Request
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header
from starlette.requests import ClientDisconnect

from coded_als.base.errors import Problem, TooLarge, describe_bytes
from coded_als.base.scratch import MOST_READING_BYTES
from common.bridge import in_daemon_thread
from common.downloads import disconnection
from master_service.api.state import MasterState
from master_service.isolation import Abandoned

_Result = TypeVar("_Result")
_FILE = {"type": "string", "format": "binary"}
_FORM = {"type": "object", "properties": {"file": _FILE}}
# For the OpenAPI document of a route that takes a file.
TAKES_FILE: dict[str, Any] = {
    "requestBody": {
        "content": {
            "application/octet-stream": {"schema": _FILE},
            "multipart/form-data": {"schema": _FORM},
        }
    }
}
_WRITE_BYTES = 4 << 20  # how much is held in memory before a thread writes it


@dataclass(frozen=True)
class Upload:
    """A request's file, alone in a scratch folder."""

    path: Path
    name: str | None  # the file's name, if a multipart form gave one
    request: Request
    master: MasterState

    async def read(self, work: Callable[[], _Result], extra_bytes: int = 0) -> _Result:
        """Run picklable `work` in a reader process, and end it if the client leaves."""
        left = threading.Event()

        async def watch() -> None:
            await disconnection(self.request.receive)
            left.set()

        estimate = min(self.path.stat().st_size + extra_bytes, MOST_READING_BYTES)
        watching = asyncio.create_task(watch())
        try:
            return await in_daemon_thread(lambda: self.master.isolation.run(work, estimate, left))
        except Abandoned:
            raise ClientDisconnect from None
        finally:
            left.set()
            watching.cancel()


@asynccontextmanager
async def received(
    request: Request, master: MasterState, limit: float | None = None
) -> AsyncIterator[Upload]:
    """Yield the request's file, which is deleted after the block."""
    folder = master.folder.scratch / uuid.uuid4().hex
    try:
        await asyncio.to_thread(master.folder.disk.check_room)
        await asyncio.to_thread(folder.mkdir)
        name = await _receive(request, folder / "upload", limit or master.settings.max_upload_bytes)
        yield Upload(folder / "upload", name, request, master)
    finally:
        await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)


async def _receive(request: Request, path: Path, limit: float) -> str | None:
    """Write the request's file to `path`, and return its name if a form gave one."""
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
        writing = asyncio.ensure_future(asyncio.sleep(0))  # the write under way, if any
        try:
            async for chunk in request.stream():
                received += len(chunk)
                if received > limit:
                    raise too_large
                held.append(chunk)
                if received - written >= _WRITE_BYTES:
                    await writing
                    writing = asyncio.ensure_future(asyncio.to_thread(write, held))
                    written, held = received, []
        finally:
            await writing
        await asyncio.to_thread(write, held)
    if form and not form.ended:
        raise Problem("the multipart body is cut short; send it again")
    return form.file_name if form else None


class _OnePartForm:
    """Writes the one part of a multipart form straight to a file.

    Starlette's form parser would spool it to the system's temporary folder first.
    """

    def __init__(self, boundary: bytes, file: BinaryIO) -> None:
        self.ended = False
        self._parts, self._headers = 0, b""
        self._boundary, self._file = boundary, file
        self._parser: MultipartParser | None = None

    def writelines(self, chunks: Iterable[bytes]) -> None:
        try:
            self._parser = self._parser or MultipartParser(
                self._boundary,
                {
                    "on_part_begin": self._begin,
                    "on_header_value": self._header,
                    "on_header_end": lambda: self._header(b"\n", 0, 1),
                    "on_part_data": self._data,
                    "on_end": self._end,
                },
            )
            self._parser.write(b"".join(chunks))
        except FormParserError as error:
            raise Problem(f"the multipart body is malformed: {error}") from None

    @property
    def file_name(self) -> str | None:
        given = (
            parse_options_header(line)[1].get(b"filename") for line in self._headers.split(b"\n")
        )
        path = next(filter(None, given), b"").decode(errors="replace")
        return re.split(r"[/\\]", path)[-1][:255] or None

    def _header(self, data: bytes, start: int, end: int) -> None:
        self._headers = (self._headers + data[start:end])[:4096]

    def _begin(self) -> None:
        self._parts += 1
        if self._parts > 1:
            raise Problem("the form has more than one part; put options in the URL's query")

    def _data(self, data: bytes, start: int, end: int) -> None:
        self._file.write(data[start:end])

    def _end(self) -> None:
        self.ended = True
