"""A seat is one worker's place in one plan: its position in the code, and the shares it holds."""

import asyncio
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from common.arrays import Array
from common.messages import Effort, Kernel, Task
from common.wire import Frame, Streamed
from master_service.cluster.link import Link, Refused, WorkerError, WrongAnswer
from master_service.cluster.worker import Worker

_DROP_TIMEOUT = 2.0
_RETRY_SECONDS = 1.0


@dataclass(frozen=True)
class Share:
    """Data that a worker holds for many rounds. It is built only if the seat lacks it.

    `build` gives its arrays once; or, if it `is_summed`, the panels that the worker adds it up
    from, whose number is then its version.
    """

    name: str
    build: Callable[[], Iterable[Mapping[str, Array | Streamed]]]
    version: int = 0
    is_summed: bool = False


@dataclass(frozen=True)
class Ask:
    """One request of a round."""

    seat: "Seat"
    kernel: Kernel
    shares: Sequence[Share]
    operands: Mapping[str, Array]
    answer_shape: tuple[int, ...]
    multiplications: float = 0  # in float64; tells the worker's speed
    block: int | None = None


@dataclass
class Traffic:
    sent: int = 0
    received: int = 0


class _Upload(NamedTuple):
    version: int
    task: asyncio.Task[WorkerError | None]


class Seat:
    def __init__(self, position: int, worker: Worker, link: Link) -> None:
        self.id = uuid.uuid4().hex[:16]
        self.position = position
        self.worker = worker
        self._link = link
        # Uploads outlive rounds: a worker that is late with its share joins when it has it.
        self._uploads: dict[str, _Upload] = {}
        worker.seats.add(self.id)

    async def answer(self, ask: Ask, traffic: Traffic) -> tuple[Effort, Array]:
        await self.worker.reachable()
        for upload in [self.load(share) for share in ask.shares]:
            if not upload.done():
                await asyncio.wait([upload])  # unlike a plain await, this never cancels it
            if error := WorkerError("its share expired") if upload.cancelled() else upload.result():
                raise error.with_traceback(None)
        versions = {share.name: share.version for share in ask.shares}
        task = Frame(Task(kernel=ask.kernel, shares=versions), ask.operands)
        traffic.sent += task.size
        try:
            effort, result, size = await self._link.compute(
                self.worker.address, self.id, task, ask.answer_shape
            )
        except WrongAnswer as fault:
            self.blame(fault)
            raise
        except Refused as refusal:
            if refusal.status == 404:  # the seat expired while the worker was away
                self._forget(*self._uploads)
            raise
        traffic.received += size
        self.worker.clocked(ask.multiplications, effort.seconds)
        return effort, result

    def blame(self, fault: WrongAnswer) -> None:
        self.worker.set_aside(str(fault))
        self._forget(*self._uploads)  # what it holds may be the damaged part

    def load(self, share: Share) -> asyncio.Task[WorkerError | None]:
        """Start the share's upload, unless this version is there or on its way."""
        upload = self._uploads.get(share.name)
        if not upload or upload.version != share.version:
            self._forget(share.name)
            upload = _Upload(share.version, asyncio.create_task(self._upload(share)))
            self._uploads[share.name] = upload
        return upload.task

    async def drop(self, name: str | None = None) -> None:
        """Free one share, or the whole seat. A seat whose worker cannot be told expires there."""
        self._forget(*([name] if name else self._uploads))
        if not name:
            self.worker.seats.discard(self.id)
        if self.worker.lost:
            return
        with suppress(WorkerError, TimeoutError):
            async with asyncio.timeout(_DROP_TIMEOUT):
                await self.worker.reachable()
                await self._link.drop(self.worker.address, self.id, name)

    def _forget(self, *names: str) -> None:
        for name in names:
            if upload := self._uploads.pop(name, None):
                upload.task.cancel()

    async def _upload(self, share: Share) -> WorkerError | None:
        try:
            await self.worker.reachable()
            place = self.worker.address, self.id, share.name
            parts = iter(share.build())
            if not share.is_summed:
                await self._link.load(*place, share.version, Frame({}, next(parts)))
                return None
            for index in range(share.version):
                panel = await asyncio.to_thread(next, parts)  # it may have to be made dense
                await self._link.add_panel(*place, index, Frame({}, panel))
        except WorkerError as error:
            # Not at once: every round would encode the share anew for a worker that refuses it.
            asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._allow_retry, share.name)
            return error
        return None

    def _allow_retry(self, name: str) -> None:
        if (upload := self._uploads.get(name)) and upload.task.done() and upload.task.result():
            del self._uploads[name]
