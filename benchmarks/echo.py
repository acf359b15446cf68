"""The least that a worker could be: a bare ASGI application that sends a body back."""

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from common.launch import launch


class Echo:
    title = "echo"

    def __init__(self, _: object) -> None: ...

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await Response(await Request(scope, receive).body())(scope, receive, send)
            return
        for _ in range(2):  # the server's start, and its end
            await send({"type": f"{(await receive())['type']}.complete"})


if __name__ == "__main__":
    launch("worker_service.settings:WorkerSettings", "__main__:Echo")
