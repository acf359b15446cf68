"""Data that lives in S3 or PostgreSQL. The client fetches and writes it, and no master does."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any, BinaryIO, Protocol, runtime_checkable

from coded_als.base.errors import CodedALSError

_POSTGRES = re.compile(r"postgres(ql)?(\+\w+)?://")


@runtime_checkable
class Remote(Protocol):
    """Rows or files that can be copied into one local file."""

    description: str  # shown in lists of datasets, so it has no password
    overrides: Mapping[str, Any]  # the reader's options for the fetched file

    def fetch_into(self, file: BinaryIO) -> None: ...


def is_remote(place: object) -> bool:
    return is_table(place) or (isinstance(place, str) and place.startswith("s3://"))


def located(data: object, options: Mapping[str, Any]) -> tuple[object, dict[str, Any]]:
    """Return the data, as a `Remote` if it is an address, and the options without `query`."""
    left = dict(options)
    query, places = left.pop("query", None), data if isinstance(data, list | tuple) else [data]
    found: Remote | None = None
    if len(places) == 1 and is_table(places[0]):
        found = _module("postgres").Query(_plain(str(places[0])), query)
    elif query:
        raise CodedALSError("query selects rows of a database; give its postgresql:// address")
    elif is_remote(next(iter(places), None)):
        found = _module("s3").Objects(places)
    if not found:
        return data, left
    return found, left | {name: v for name, v in found.overrides.items() if left.get(name) is None}


@contextmanager
def sink(address: str, table: str | None, has_titles: bool) -> Iterator[BinaryIO]:
    """Yield a file for an export, which replaces what is at the address whole or not at all."""
    if is_table(address):
        with _module("postgres").replacing(_plain(address), table, has_titles) as file:
            yield file
    else:
        with _module("s3").replacing(address) as file:
            yield file


def is_table(address: object) -> bool:
    return isinstance(address, str) and bool(_POSTGRES.match(address))


def without_password(text: str) -> str:
    """Return text in which no address has its password."""
    text = re.sub(r"(?<=:/)(/?[^\s:/@]*):\S*@", r"\1@", text)
    return re.sub(r"(?i)(password=)[^\s&'\"]*", r"\1…", text)


def _plain(address: str) -> str:
    """Return an address without the driver that SQLAlchemy names in it."""
    return _POSTGRES.sub("postgresql://", address, count=1)


def _module(extra: str) -> Any:
    try:
        return import_module(f"{__name__}.{extra}")
    except ImportError as error:
        raise CodedALSError(
            f"this needs the extra `{extra}` ({error.name} is missing); in the project's folder, "
            f"run `pip install '.[{extra}]'`"
        ) from None
