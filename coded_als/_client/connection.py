"""The HTTP under `Client`: requests to a master, and its refusals as exceptions."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, BinaryIO, Self, TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ValidationError

from coded_als.base.errors import ApiError, CodedALSError
from coded_als.schema.base import Stored

if TYPE_CHECKING:  # it is slow to import, and a command that calls no master needs none
    import httpx


_Document = TypeVar("_Document", bound=BaseModel)
_CHUNK_BYTES = 1 << 20


class Connection:
    """A master's address and token, and the ways to call it."""

    def __init__(
        self, url: str | None = None, *, token: str | None = None, timeout: float = 600
    ) -> None:
        import ssl
        from importlib.metadata import version

        import httpx

        url = url or os.environ.get("CODED_ALS_URL") or "http://127.0.0.1:8000"
        token = token or os.environ.get("CODED_ALS_API_TOKEN")
        self.url = url if "://" in url else f"http://{url}"
        self._has_answered = False
        credentials = {b"authorization": f"Bearer {token.strip()}".encode()} if token else {}
        agent = f"coded-als/{version('coded-als')}"  # a later master can tell what this one reads
        try:
            self._connect = partial(
                httpx.Client,
                base_url=self.url,
                headers={b"user-agent": agent.encode(), **credentials},
                timeout=httpx.Timeout(timeout, connect=min(timeout, 10)),
                # Plain HTTP needs no certificates, which are slow to load.
                verify=not self.url.startswith("http://")
                or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
                # A proxy from the environment could not reach this machine's loopback.
                trust_env=httpx.URL(self.url).host not in ("127.0.0.1", "localhost", "::1"),
            )
            self._http, self._process = self._connect(), os.getpid()
        except httpx.InvalidURL as error:
            raise CodedALSError(f"{url!r} is not a master's URL: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def _call(self, kind: type[_Document], method: str, path: str, **request: Any) -> _Document:
        """Send a request, and return its response parsed as `kind`."""
        response = self._send(method, path, **request)
        try:
            # A newer master may say more than this client knows.
            return kind.model_validate_json(response.content, extra="ignore")
        except ValidationError:
            raise CodedALSError(f"{self.url} does not answer like a coded-als master") from None

    def _send(self, method: str, path: str, **request: Any) -> "httpx.Response":
        """Send a request and return its response, or raise `ApiError` if it is refused."""
        with self._stream(method, path, **request) as response:
            response.read()
        return response

    @contextmanager
    def _stream(self, method: str, path: str, **request: Any) -> Iterator["httpx.Response"]:
        """Yield a successful response whose body has yet to be read."""
        import httpx

        if self._process != os.getpid():  # a forked child must not read its parent's connections
            self._http, self._process = self._connect(), os.getpid()
        try:
            with self._http.stream(method, path, **request) as response:
                self._has_answered = True
                if response.is_success:
                    yield response
                    return
                response.read()
        except httpx.HTTPError as error:
            advice = (
                "it answered before, so it may be restarting, or a port-forward to it has ended"
                if self._has_answered
                else "check the address and any port-forward, or start one with `coded-als up`"
            )
            raise CodedALSError(
                f"no answer from a master at {self.url} ({error or type(error).__name__}); {advice}"
            ) from error
        try:
            detail = str(response.json()["detail"])
        except (ValueError, KeyError, TypeError):
            detail = f"{self.url} answered {response.status_code} {response.reason_phrase}"
        raise ApiError(response.status_code, detail)


def pieces_of(file: BinaryIO) -> Iterator[bytes]:
    return iter(lambda: file.read(_CHUNK_BYTES), b"")


def id_of(thing: Stored | str) -> str:
    return thing if isinstance(thing, str) else thing.id


def path_of(kind: str, thing: Stored | str, rest: str = "") -> str:
    # Dots are escaped too, or an id of ".." would name another route.
    return f"/v1/{kind}/{quote(id_of(thing), safe='').replace('.', '%2E')}{rest}"
