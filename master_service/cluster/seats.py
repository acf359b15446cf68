"""A seat is one worker's place in one plan: its position in the code, and the shares it holds."""

import asyncio
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from common.arrays import Array
from common.messages import Effort, Kernel, Task
from common.wire import Frame, Streamed
from master_service.cluster.link import Link, Refused, WorkerError
from master_service.cluster.worker import Worker

_DROP_TIMEOUT = 2.0


@dataclass(frozen=True)
class Share:
    """Data that a worker holds for many rounds. It is built only if the seat lacks it."""

    name: str
    build: Callable[[], Mapping[str, Array | Streamed]]


@dataclass(frozen=True)
class Ask:
    """One request of a round."""

    seat: "Seat"
    kernel: Kernel
    share: Share | None
    operands: Mapping[str, Array]
    answer_shape: tuple[int, ...]


@dataclass
class Traffic:
    sent: int = 0
    received: int = 0


class Seat:
    def __init__(self, position: int, worker: Worker, link: Link) -> None:
        self.id = uuid.uuid4().hex[:16]
        self.position = position
        self.worker = worker
        self._link = link
        # Uploads outlive rounds: a worker that is late with its share joins when it has it.
        self._uploads: dict[str, asyncio.Task[WorkerError | None]] = {}
        worker.seats.add(self.id)

    async def answer(self, ask: Ask, traffic: Traffic) -> tuple[Effort, Array]:
        await self.worker.reachable()
        if ask.share:
            upload = self.load(ask.share)
            if error := upload.result() if upload.done() else await asyncio.shield(upload):
                raise error.with_traceback(None)
        task = Frame(Task(kernel=ask.kernel, share=ask.share and ask.share.name), ask.operands)
        traffic.sent += task.size
        try:
            effort, result, size = await self._link.compute(
                self.worker.address, self.id, task, ask.answer_shape
            )
        except Refused as refusal:
            if refusal.status == 404 and ask.share:  # it expired while the worker was away
                self._uploads.pop(ask.share.name, None)
            raise
        traffic.received += size
        return effort, result

    def load(self, share: Share) -> asyncio.Task[WorkerError | None]:
        if share.name not in self._uploads:
            self._uploads[share.name] = asyncio.create_task(self._upload(share))
        return self._uploads[share.name]

    async def vacate(self) -> None:
        """Free the worker's memory. If it cannot be told now, the seat expires there."""
        self.worker.seats.discard(self.id)
        for upload in self._uploads.values():
            upload.cancel()
        with suppress(WorkerError, TimeoutError):
            async with asyncio.timeout(_DROP_TIMEOUT):
                await self.worker.reachable()
                await self._link.drop(self.worker.address, self.id)

    async def _upload(self, share: Share) -> WorkerError | None:
        try:
            await self.worker.reachable()
            frame = Frame({}, await asyncio.to_thread(share.build))
            await self._link.load(self.worker.address, self.id, share.name, frame)
        except WorkerError as error:
            self._uploads.pop(share.name, None)
            return error
        return None
