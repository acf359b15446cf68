"""Sends a file that is made for one request."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from fastapi.responses import StreamingResponse

from master_service.api.state import MasterState


def download(master: MasterState, name: str, write: Callable[[Path], None]) -> StreamingResponse:
    """Return a response that sends, as `name`, the temporary file that `write` makes."""
    # The file is deleted while open, so it goes however the response ends.
    with tempfile.TemporaryDirectory(dir=master.folder.scratch) as folder:
        path = Path(folder, name)
        write(path)
        size, file = path.stat().st_size, path.open("rb")

    def pieces() -> Iterator[bytes]:
        with file:
            yield from iter(lambda: file.read(1 << 20), b"")

    headers = {"content-disposition": f'attachment; filename="{name}"', "content-length": str(size)}
    media_type = "text/csv" if name.endswith(".csv") else "application/octet-stream"
    return StreamingResponse(pieces(), headers=headers, media_type=media_type)
