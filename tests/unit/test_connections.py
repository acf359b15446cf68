"""Which idle connection the master's HTTP client takes for its next request."""

import asyncio
import sys

import httpx
import pytest

from master_service.cluster import link


async def ports_released_and_reused():
    """Return the ports of two connections in the order of their release, and the next request's."""
    arrived, releases = asyncio.Queue(), [asyncio.Event(), asyncio.Event()]

    async def serve(reader, writer):
        port = str(writer.get_extra_info("peername")[1]).encode()
        for _ in range(2):
            try:
                number = int((await reader.readuntil(b"\r\n\r\n")).split()[1][1:])
            except (asyncio.IncompleteReadError, ConnectionError):
                break
            arrived.put_nowait(number)
            await releases[number].wait()
            writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%s" % (len(port), port))
        writer.close()

    async with (
        asyncio.timeout(60),
        await asyncio.start_server(serve, "127.0.0.1", 0) as server,
        httpx.AsyncClient(transport=link.CancellableTransport(), trust_env=False) as http,
    ):
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        requests = [asyncio.create_task(http.get(f"{url}/{number}")) for number in range(2)]
        await arrived.get(), await arrived.get()
        ports = []
        for release, request in zip(releases, requests, strict=True):
            release.set()
            ports.append((await request).text)
        return ports, (await http.get(f"{url}/0")).text


@pytest.mark.parametrize("has_private_part", [True, False])
def test_the_latest_connection_is_reused_or_else_any(monkeypatch, has_private_part):
    def hide_from_us(connector, name):
        if name == "_conns" and sys._getframe(1).f_globals is vars(link):
            raise AttributeError(name)
        return object.__getattribute__(connector, name)

    if not has_private_part:
        monkeypatch.setattr(link._Connector, "__getattribute__", hide_from_us, raising=False)
    ports, reused = asyncio.run(ports_released_and_reused())
    assert reused in (ports[-1:] if has_private_part else ports)
