"""The master's dashboard. Its pages hold no data, and load nothing from elsewhere."""

from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from common.service import add_docs

_STATIC = Path(__file__).with_name("static")
_POLICY = {"content-security-policy": "default-src 'self'; frame-ancestors 'none'"}


def add_pages(app: FastAPI) -> None:
    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(_STATIC / "index.html", headers=_POLICY)

    add_docs(app, icon="static/icon.svg")
    app.mount("/static", StaticFiles(directory=_STATIC))
