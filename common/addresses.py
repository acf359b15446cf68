"""Turns CODED_ALS_WORKERS into the workers' addresses."""

import asyncio
import socket
from collections.abc import Iterable

_LOOKUP_SECONDS = 2.0


def parse_names(text: str) -> list[tuple[str, int]]:
    """Return the host and port of each entry of a list that commas or spaces separate."""
    names = []
    for entry in text.replace(",", " ").split():
        host, _, port = entry.rpartition(":")
        if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise ValueError(f"{entry!r} is not host:port, such as worker:8001")
        names.append((host.strip("[]"), int(port)))
    return names


async def resolve(names: Iterable[tuple[str, int]]) -> list[str]:
    """Return every address, as host:port, that DNS gives for these names just now."""
    found = await asyncio.gather(*(_resolve_one(host, port) for host, port in names))
    return [address for addresses in found for address in addresses]


async def _resolve_one(host: str, port: int) -> list[str]:
    """Return a name's IPv4 addresses, or its IPv6 ones if it has no others."""
    try:
        async with asyncio.timeout(_LOOKUP_SECONDS):
            loop = asyncio.get_running_loop()
            records = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    hosts = sorted({str(record[4][0]) for record in records})
    return [f"{h}:{port}" for h in hosts if ":" not in h] or [f"[{h}]:{port}" for h in hosts]
