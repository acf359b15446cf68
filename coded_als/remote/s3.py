"""Fetches objects from S3, and writes one. boto3 finds the endpoint and the keys by itself."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, BinaryIO

import boto3
from boto3.exceptions import Boto3Error
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from coded_als.base.errors import CodedALSError
from coded_als.base.files import GATHERED, is_hidden, natural_order

_CONFIG = Config(
    retries={"mode": "standard", "total_max_attempts": 5},
    connect_timeout=10,
    # Many stores that are compatible with S3 refuse the checksum headers that boto3 would add.
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
)


class Objects:
    """A `Remote` for one object, or for all that match prefixes or patterns, as one table."""

    def __init__(self, addresses: Sequence[str]) -> None:
        self._places = [_parts_of(address) for address in addresses]
        more = f" and {len(addresses) - 1:,} more" if len(addresses) > 1 else ""
        self.description = addresses[0][:900] + more
        # Objects that are listed or match a pattern are all read. A prefix may hold other things.
        is_picked = len(addresses) > 1 or _wildcard(self._places[0][1])
        self.overrides = {"member": "*"} if is_picked else {}

    def fetch_into(self, file: BinaryIO) -> None:
        with _client(self.description) as s3:
            found = [
                (bucket, *each) for bucket, key in self._places for each in _listed(s3, bucket, key)
            ]
            if not self.overrides and [each[:2] for each in found] == self._places:
                s3.download_fileobj(*self._places[0], file)
                return
            with zipfile.ZipFile(file, "w") as archive:
                archive.comment = GATHERED
                for bucket, key, name in dict.fromkeys(found):
                    # A download that is tried again must be able to go back in its file.
                    with tempfile.TemporaryFile() as part:
                        s3.download_fileobj(bucket, key, part)
                        part.seek(0)
                        member = name if len(self._places) == 1 else f"{bucket}/{key}"
                        with archive.open(member, "w", force_zip64=True) as target:
                            shutil.copyfileobj(part, target)


@contextmanager
def replacing(address: str) -> Iterator[BinaryIO]:
    """Yield a file that becomes the object, once it is whole."""
    bucket, key = _parts_of(address)
    with _client(address) as s3, tempfile.TemporaryFile() as file:
        yield file
        file.seek(0)
        s3.upload_fileobj(file, bucket, key)


def _parts_of(address: object) -> tuple[str, str]:
    if not (found := re.fullmatch(r"s3://([\w.-]+)(?:/(.*))?", str(address), re.S)):
        raise CodedALSError("give each part as s3://BUCKET/KEY, with any keys in the environment")
    return found[1], found[2] or ""


def _wildcard(key: str) -> re.Match[str] | None:
    return re.search(r"[*?[]", key)


def _listed(s3: Any, bucket: str, key: str) -> list[tuple[str, str]]:
    """Return the keys that an address means, each with its name below the address's folder."""
    wildcard = _wildcard(key)
    status = _status_of(s3, bucket, key) if key and not key.endswith("/") else "404"
    if status == "200":
        return [(key, key.rpartition("/")[2])]
    prefix = key[: wildcard.start()] if wildcard else key.rstrip("/") + "/" * bool(key)
    root, found = prefix[: prefix.rfind("/") + 1], []
    for page in s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix):
        for own in (each["Key"] for each in page.get("Contents", ())):
            name = own.removeprefix(root)
            is_meant = not wildcard or _matches(own.split("/"), key.rstrip("/").split("/"))
            if is_meant and not own.endswith("/") and not is_hidden(Path(name)):
                found.append((own, name))
    if not found and status == "403" and not wildcard:
        raise CodedALSError(
            f"s3://{bucket}/{key} is forbidden (403); check the keys, and their right to get it"
        )
    if not found:
        raise CodedALSError(
            f"s3://{bucket}/{key} is no object, and has none under it; check the key"
        )
    return sorted(found, key=lambda each: natural_order(each[0]))


def _status_of(s3: Any, bucket: str, key: str) -> str:
    """Return the status of a request for this object, which needs no right to list the bucket."""
    try:
        s3.head_object(Bucket=bucket, Key=key)
    except ClientError as error:
        if (status := str(error.response["Error"]["Code"])) not in ("400", "403", "404"):
            raise
        return status
    return "200"


def _matches(parts: list[str], pattern: list[str]) -> bool:
    """Return whether a key, or a folder of it, fits a pattern. Only ** crosses a slash."""
    if not pattern or not parts:
        return not pattern
    if pattern[0] == "**":
        return any(_matches(parts[skipped:], pattern[1:]) for skipped in range(len(parts)))
    return fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


@contextmanager
def _client(description: str) -> Iterator[Any]:
    try:
        yield boto3.Session().client("s3", config=_CONFIG)
    except (Boto3Error, BotoCoreError, ClientError) as error:
        status = getattr(error, "response", {}).get("ResponseMetadata", {}).get("HTTPStatusCode")
        raise CodedALSError(
            f"{description}{' is forbidden (403)' * (status == 403)}: {error}"
        ) from None
