"""The master's HTTP transport and its buffers, against servers on real sockets."""

import asyncio
from contextlib import asynccontextmanager, suppress

import httpx
import numpy as np
import pytest

from coded_als.base.buffers import Buffers
from master_service.cluster.transport import SocketTransport


@asynccontextmanager
async def client_of(answer):
    """Yield a client of a server that calls `answer(path, writer)` after each request's head."""

    async def serve(reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while not writer.is_closing():
                await answer((await reader.readuntil(b"\r\n\r\n")).split()[1].decode(), writer)
        writer.close()

    async with asyncio.timeout(60), await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with httpx.AsyncClient(transport=SocketTransport(), base_url=url) as http:
            yield http


def with_port(writer):
    port = str(writer.get_extra_info("peername")[1]).encode()
    writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(port), port))


def test_the_latest_connection_is_reused():
    async def main():
        arrived, releases = asyncio.Queue(), [asyncio.Event(), asyncio.Event()]

        async def answer(path, writer):
            arrived.put_nowait(path)
            await releases[int(path[1:])].wait()
            with_port(writer)

        async with client_of(answer) as http:
            requests, ports = [asyncio.create_task(http.get(f"/{n}")) for n in range(2)], []
            await arrived.get(), await arrived.get()
            for release, request in zip(releases, requests, strict=True):
                release.set()
                ports.append((await request).text)
            assert (await http.get("/0")).text == ports[1] != ports[0]

    asyncio.run(main())


def test_a_connection_that_the_server_has_closed_is_not():
    async def main():
        closed = asyncio.Event()

        async def answer(_, writer):
            with_port(writer)
            writer.close()
            await writer.wait_closed()
            closed.set()

        async with client_of(answer) as http:
            first = await http.get("/")
            await closed.wait()
            assert (await http.get("/")).text != first.text

    asyncio.run(main())


def test_a_refusal_ends_an_endless_upload():
    async def endless():
        while True:
            yield b"0"

    async def answer(_, writer):
        writer.write(b"HTTP/1.1 413 Too Large\r\ncontent-length: 2\r\n\r\nno")

    async def main():
        async with client_of(answer) as http:
            sent = await http.put("/", content=endless(), headers={"content-length": str(10**12)})
            assert (sent.status_code, sent.text) == (413, "no")

    asyncio.run(main())


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        (b"", "without an answer"),
        (b"SSH-2.0\r\n\r\n", "not HTTP"),
        (b"HTTP/1.1 200 OK\r\n" + b"a: b\r\n" * 30_000, "not HTTP"),
        (b"HTTP/1.1 200 OK\r\ncontent-length: -1\r\n\r\n", "its length"),
        (b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n", "its length"),
        (b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf", "in mid-answer"),
    ],
    ids=range(6),
)
def test_a_broken_answer_is_an_error_of_the_connection(sent, words):
    async def answer(_, writer):
        writer.write(sent)
        writer.close()

    async def main():
        async with client_of(answer) as http:
            with pytest.raises(ConnectionError, match=words):
                await http.get("/")

    asyncio.run(main())


def test_a_buffer_is_reused_only_once_no_view_of_it_is_left():
    buffers, shape = Buffers(), (1000, 1000)
    first = buffers.empty(shape, np.float32)
    place, view = first.ctypes.data, first[5:].T.data
    del first
    second = buffers.empty(shape, np.float32)
    assert second.ctypes.data != place
    del view
    assert buffers.empty(shape, np.int32).ctypes.data == place
