"""The binary format in which arrays travel between master and workers.

    "CAL1" | header length (uint32, little-endian) | JSON header | array | array | …

The header holds a small message and each array's name, dtype and shape. Every array is raw
little-endian bytes in C order and starts at a multiple of 64, so a reader views it in place.
"""

import functools
import math
import struct
from collections.abc import AsyncIterable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, cast

import numpy as np
import xxhash
from pydantic import BaseModel, Field, ValidationError
from pydantic_core import to_json

from coded_als.base.arrays import Array

MEDIA_TYPE = "application/octet-stream"
MAX_HEADER_BYTES = 1 << 18  # bounds the JSON that a sender can make the reader parse
CHUNK_BYTES = 1 << 20  # bounds the size of one write

_MAGIC = b"CAL1"
_PREFIX = struct.Struct("<4sI")
_ALIGNMENT = 64


class WireError(ValueError):
    """The sender's bytes are not a frame."""


@dataclass(frozen=True)
class Streamed:
    """An array whose row panels are made as they are sent, so that it never exists whole."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    panels: Iterable[Array]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class _Entry(BaseModel, strict=True, extra="forbid"):
    """The header's description of one array."""

    name: str
    dtype: Literal["<f4", "<f8", "<i4", "<i8", "<u2", "|u1"]
    shape: Annotated[list[Annotated[int, Field(ge=0, lt=2**31)]], Field(max_length=2)]


class _Header(BaseModel, strict=True, extra="forbid"):
    """The JSON header of a frame."""

    message: dict[str, Any]
    arrays: list[_Entry]


class Frame:
    """A message and its arrays, ready to be sent without copying them."""

    def __init__(self, message: object, arrays: Mapping[str, Array | Streamed]) -> None:
        entries = [
            {"name": name, "dtype": array.dtype.str, "shape": array.shape}
            for name, array in arrays.items()
        ]
        header = to_json({"message": message, "arrays": entries})
        header += b" " * _padding(_PREFIX.size + len(header))
        self._head = _PREFIX.pack(_MAGIC, len(header)) + header
        self._arrays = list(arrays.values())
        self.size = len(self._head) + sum(a.nbytes + _padding(a.nbytes) for a in self._arrays)
        self.is_streamed = any(isinstance(array, Streamed) for array in self._arrays)
        # For a small frame, one copy and one write cost less than several writes.
        self.is_small = self.size <= 1 << 17 and not self.is_streamed
        self.on_sent: Callable[[], None] = lambda: None  # for a large frame of whole arrays

    def chunks(self) -> Iterator[bytes | memoryview]:
        """Yield the frame's bytes in order, as views of the arrays where possible."""
        yield self._head
        for array in self._arrays:
            for panel in array.panels if isinstance(array, Streamed) else [array]:
                raw = np.ascontiguousarray(panel, array.dtype).reshape(-1).view(np.uint8).data
                for start in range(0, len(raw), CHUNK_BYTES):
                    yield raw[start : start + CHUNK_BYTES]
            if _padding(array.nbytes):
                yield bytes(_padding(array.nbytes))

    def __bytes__(self) -> bytes:
        if self.is_streamed:
            return b"".join(self.chunks())
        parts = [self._head]
        for array in cast(list[Array], self._arrays):
            parts += [array.tobytes(), bytes(_padding(array.nbytes))]
        return b"".join(parts)


def decode(data: bytes | memoryview) -> tuple[Mapping[str, Any], dict[str, Array]]:
    """Return a frame's message and views of its arrays, with every stated length checked."""
    message, places, size = _layout(_header_bytes(data))
    if size != len(data):
        raise WireError(f"the frame has {len(data)} bytes, but its header describes {size}")
    return message, {name: np.ndarray(shape, dtype, data, at) for name, shape, dtype, at in places}


def digest(array: Array) -> str:
    """Return a checksum of an array's shape, type and numbers. It detects accidents only."""
    checksum = xxhash.xxh3_128(f"{array.shape}{array.dtype.str}".encode())
    checksum.update(np.ascontiguousarray(array).data)
    return checksum.hexdigest()


async def gather(chunks: AsyncIterable[bytes], size: int) -> memoryview:
    """Collect exactly `size` bytes, which the caller has bounded, into one buffer."""
    buffer = np.empty(size, np.uint8).data
    filled = 0
    async for chunk in chunks:
        if filled + len(chunk) > size:
            raise WireError(f"the body is longer than its stated {size} bytes")
        buffer[filled : filled + len(chunk)] = chunk
        filled += len(chunk)
    if filled < size:
        raise WireError(f"the body ends after {filled} of its stated {size} bytes")
    return buffer


def _header_bytes(data: bytes | memoryview) -> bytes:
    if len(data) < _PREFIX.size or data[:4] != _MAGIC:
        raise WireError(f"the body is not a frame of arrays: it must start with {_MAGIC.decode()}")
    length = _PREFIX.unpack_from(data)[1]
    end = _PREFIX.size + length
    if length > MAX_HEADER_BYTES or end > len(data) or _padding(end):
        raise WireError(f"the frame's header cannot be {length} bytes long")
    return bytes(data[_PREFIX.size : end])


@functools.lru_cache(16)  # round after round brings the same header
def _layout(text: bytes) -> tuple[Mapping[str, Any], list[tuple[str, list[int], str, int]], int]:
    """Return the message, each array's name, shape, dtype and offset, and the frame's size."""
    try:
        header = _Header.model_validate_json(text)
    except ValidationError as error:
        raise WireError(f"the frame's header is malformed: {error.errors()[0]['msg']}") from None
    if len({entry.name for entry in header.arrays}) < len(header.arrays):
        raise WireError("the frame names an array twice")
    places: list[tuple[str, list[int], str, int]] = []
    offset = _PREFIX.size + len(text)
    for entry in header.arrays:
        places.append((entry.name, entry.shape, entry.dtype, offset))
        size = math.prod(entry.shape) * np.dtype(entry.dtype).itemsize
        offset += size + _padding(size)
    return header.message, places, offset


def _padding(size: int) -> int:
    """Return how many bytes bring `size` up to the next aligned offset."""
    return -size % _ALIGNMENT
