"""The real worker, with a fault that its file in the folder CODED_ALS_FAULTS names."""

import os
import time
from contextlib import suppress
from pathlib import Path

from common.launch import launch

FAULTS = ["wrong numbers", "one digit", "nan", "wrong shape", "cut off", "slightly off"]
PEER_FAULTS = ["lies to peers", "ignores peers"]
# "one neighbour" is "one digit" with honest products, whose check would name the worker first.


def current_fault():
    with suppress(FileNotFoundError):
        return Path(os.environ["CODED_ALS_FAULTS"], os.environ["CODED_ALS_NAME"]).read_text()


def create_app(settings):
    from common import wire
    from worker_service import app, frames, tasks

    honest, send_whole = tasks.apply, frames.FrameResponse.__call__

    def apply(kernel, *arguments):
        result, fault = honest(kernel, *arguments), current_fault()
        if fault == "slow":
            time.sleep(2.5)
        # A solve is checked in a few rows only, by their losses, which the last column has.
        is_solve, is_double = kernel.name == "solve", result.itemsize == 8
        if fault == "wrong numbers":
            result = -result
        if fault == "slightly off":
            result[:, : -1 if is_solve else None] *= 1.001 if is_double else 1.2
        # Where only some rows are checked, the promise is to catch damage on the way: see `send`.
        if fault == "one digit" and kernel.name not in ("solve", "neighbours"):
            result[0, 0] += abs(result).max() * (1e-6 if is_double else 1)
        if fault == "nan":
            result[-1, -1] = float("nan")
        return result[1:] if fault == "wrong shape" else result

    async def send(response, scope, receive, send):
        if "/shards/" in scope["path"] and current_fault() == "ignores peers":
            await receive()  # the request's empty body
            return await receive()  # until the peer gives up
        if "/shards/" in scope["path"] and current_fault() == "lies to peers":
            shard = wire.decode(bytes(response._frame))[1]["shard"]
            response = frames.FrameResponse(wire.Frame({}, {"shard": shard + 1e-3}))
        if "/tasks" in scope["path"] and current_fault() in ("one digit", "one neighbour"):
            message, arrays = wire.decode(bytearray(bytes(response._frame)))
            if message["checksum"]:  # a solve has a digest too, and neighbours have none
                result = arrays["result"]
                result[0, 0] += 1e-6 if message["digest"] else abs(result).max()
                response = frames.FrameResponse(wire.Frame(message, arrays))
        if current_fault() != "cut off":
            return await send_whole(response, scope, receive, send)
        await send({"type": "http.response.start", "status": 200, "headers": response.raw_headers})
        return await send({"type": "http.response.body", "body": b"CAL1", "more_body": True})

    tasks.apply, frames.FrameResponse.__call__ = apply, send
    return app.create_app(settings)


if __name__ == "__main__":
    launch("worker_service.settings:WorkerSettings", "__main__:create_app")
