"""Carries one seat's requests and shares to its worker. It runs on the event loop."""

import asyncio
import time
from contextlib import suppress
from typing import NamedTuple

from coded_als.internal.arrays import Array
from common.messages import Effort, Task
from common.wire import Frame
from master_service.cluster.faults import Refused, WorkerError, WrongAnswer
from master_service.cluster.membership.pool import Pool
from master_service.cluster.seats import Ask, Outcome, Seat, Share

_DROP_TIMEOUT = 2.0
# A failed upload is not repeated sooner, or each round would encode a share that is refused again.
_RETRY_SECONDS = 1.0


class _Upload(NamedTuple):
    """A share that has arrived or is on its way. The task's result is its error, if any."""

    version: int
    task: asyncio.Task[WorkerError | None]


class Courier:
    """Knows which shares a seat's worker has, and sends those that an ask needs."""

    def __init__(self, seat: Seat, pool: Pool) -> None:
        self._seat, self._worker, self._pool = seat, seat.worker, pool
        # Uploads outlive rounds, so a worker that is late with its share joins when it has it.
        self._uploads: dict[str, _Upload] = {}
        seat.worker.seat_ids.add(seat.id)

    async def answer(self, ask: Ask, outcome: Outcome) -> tuple[Effort, Array]:
        """Return the worker's answer to an ask, and count its bytes in `outcome`."""
        await self._pool.reachable(self._worker)
        for upload in [self.load(share) for share in ask.shares]:
            await _arrival(upload)
        versions = {share.name: share.version for share in ask.shares}
        task = Frame(Task(kernel=ask.kernel, shares=versions), ask.operands)
        outcome.bytes_sent += task.size
        try:
            effort, result, size = await self._pool.link.compute(
                self._worker.address, self._seat.id, task, ask.answer_shape
            )
        except WrongAnswer as fault:
            self.blame(fault)
            raise
        except Refused as refusal:
            if refusal.status == 404:  # the seat expired while the worker was away
                self._forget(*self._uploads)
            raise
        outcome.bytes_received += size
        self._worker.clocked(ask.multiplications, effort.seconds)
        return effort, result

    def blame(self, fault: WrongAnswer) -> None:
        """Set the worker aside. Its shares are sent again later, since one may be damaged."""
        self._worker.answered_wrongly(str(fault), time.monotonic())
        self._forget(*self._uploads)

    def load(self, share: Share) -> asyncio.Task[WorkerError | None]:
        """Start the share's upload, unless this version is there or on its way."""
        upload = self._uploads.get(share.name)
        if not upload or upload.version != share.version:
            self._forget(share.name)
            upload = _Upload(share.version, asyncio.create_task(self._upload(share)))
            self._uploads[share.name] = upload
        return upload.task

    async def drop_share(self, name: str) -> None:
        self._forget(name)
        await self._tell_to_drop(name)

    async def close(self) -> None:
        """Free the whole seat. If the worker cannot be told, the seat expires there."""
        self._forget(*self._uploads)
        self._worker.seat_ids.discard(self._seat.id)
        await self._tell_to_drop(None)

    async def _tell_to_drop(self, name: str | None) -> None:
        if self._worker.lost:
            return
        with suppress(WorkerError, TimeoutError):
            async with asyncio.timeout(_DROP_TIMEOUT):
                await self._pool.reachable(self._worker)
                await self._pool.link.drop(self._worker.address, self._seat.id, name)

    def _forget(self, *names: str) -> None:
        for name in names:
            if upload := self._uploads.pop(name, None):
                upload.task.cancel()

    async def _upload(self, share: Share) -> WorkerError | None:
        link, place = self._pool.link, (self._worker.address, self._seat.id, share.name)
        try:
            await self._pool.reachable(self._worker)
            parts = iter(share.build())
            if share.is_summed:
                for index in range(share.version):
                    panel = await asyncio.to_thread(next, parts)  # it may have to be made dense
                    await link.add_panel(*place, index, Frame({}, panel))
            else:
                await link.load(*place, share.version, Frame({}, next(parts)))
        except WorkerError as error:
            asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._allow_retry, share.name)
            return error
        return None

    def _allow_retry(self, name: str) -> None:
        upload = self._uploads.get(name)
        if upload and upload.task.done() and upload.task.result():
            del self._uploads[name]


async def _arrival(upload: asyncio.Task[WorkerError | None]) -> None:
    """Wait for an upload and raise its error. Cancelling this wait leaves the upload running."""
    if not upload.done():
        await asyncio.wait([upload])
    if upload.cancelled():
        raise WorkerError("its share expired")
    if error := upload.result():
        raise error.with_traceback(None)
