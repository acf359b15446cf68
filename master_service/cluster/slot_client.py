"""Sends one slot's requests, shares and shards to its worker."""

import asyncio
import time
from collections.abc import Coroutine, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from coded_als.base.arrays import Array
from coded_als.base.buffers import Buffers
from common.bridge import in_daemon_thread
from common.messages import MissingShards, Task, TaskStats
from common.wire import Frame
from master_service.cluster.faults import LacksShards, OutOfFiles, Refused, WorkerError, WrongAnswer
from master_service.cluster.membership.pool import Pool
from master_service.cluster.values import Content, Delivery, Outcome, Request, Shard, Share, Slot

_Result = TypeVar("_Result")
_COLD_ROUND_TRIPS = 10  # what a request of a megabyte takes on a new connection
_DROP_TIMEOUT = 2.0
_MOST_UPLOADS = 3  # at once to one slot, each on a connection of its own; a block has three shares
# A failed upload is not repeated sooner, or each round would encode a share that is refused again.
_RETRY_SECONDS = 1.0


class _Upload(NamedTuple):
    """A share that has arrived or is on its way. The task's result is its error, if any."""

    version: int
    task: asyncio.Task[Exception | None]


class SlotClient:
    """Knows which shares a slot's worker has, and sends what a request needs.

    It is made in the job's thread, and then used on the event loop. `predecessor` is the closing
    of the worker's earlier slot. No share is sent before that ends, or the two might not both fit.
    """

    def __init__(
        self, slot: Slot, pool: Pool, buffers: Buffers, predecessor: Future[None] | None
    ) -> None:
        self._slot, self._worker, self._pool = slot, slot.worker, pool
        self._buffers, self._predecessor = buffers, predecessor
        # Uploads outlive rounds, so a worker that is late with its share joins when it has it.
        self._uploads: dict[str, _Upload] = {}
        self._sending_shares = asyncio.Semaphore(_MOST_UPLOADS)
        self._sending_shards = asyncio.Lock()
        self._shards_sent: set[tuple[int, str]] = set()  # by half-step and digest
        slot.worker.slot_ids.add(slot.id)

    async def answer(self, request: Request, outcome: Outcome) -> tuple[TaskStats, Array]:
        """Return the worker's answer to a request, and count its bytes in `outcome`."""
        await self._pool.wait_until_reachable(self._worker)
        uploads = [self.load(share) for share in request.shares]
        # Shards do not wait for the shares, since peers may be waiting for the shards.
        if request.delivery:
            await self._send_shards(request.delivery.ahead, request.delivery.half_step, outcome)
        for upload in uploads:
            await _arrival(upload)
        try:
            return await self._compute(request, outcome)
        except LacksShards as lack:
            if not request.delivery:
                raise
            await self._fill_in(request.delivery, lack.missing, outcome)
            return await self._compute(request, outcome)

    def blame(self, fault: WrongAnswer) -> None:
        """Set the worker aside. Its shares are sent again later, since one may be damaged."""
        self._worker.answered_wrongly(str(fault), time.monotonic())
        self._forget(*self._uploads)

    def load(self, share: Share) -> asyncio.Task[Exception | None]:
        """Start the share's upload, unless this version is there or on its way."""
        upload = self._uploads.get(share.name)
        if not upload or upload.version != share.version:
            self._forget(share.name)
            upload = _Upload(share.version, asyncio.create_task(self._upload(share)))
            self._uploads[share.name] = upload
        return upload.task

    def load_spare(self, share: Share) -> None:
        """Start to upload a share that a hedged request may need, unless the worker keeps it."""
        if not share.content or self._kept_as(share.content) not in self._worker.kept:
            self.load(share)

    async def drop_share(self, name: str) -> None:
        self._forget(name)
        await self._tell_to_drop(name)

    async def close(self) -> None:
        """Free the whole slot. If the worker cannot be told, the slot expires there."""
        self._forget(*self._uploads)
        self._worker.slot_ids.discard(self._slot.id)
        await self._tell_to_drop(None)

    async def _compute(self, request: Request, outcome: Outcome) -> tuple[TaskStats, Array]:
        versions = {share.name: share.version for share in request.shares}
        exchange = request.delivery.exchange if request.delivery else None
        task = Frame(
            Task(kernel=request.kernel, shares=versions, exchange=exchange), request.operands
        )
        outcome.bytes_sent += task.size
        task.on_sent = outcome.count_sent
        try:
            place = self._worker.address, self._slot.id
            call = self._pool.link.compute(*place, task, request.answer_shape, self._buffers)
            stats, result, size = await _with_grace(call, self._worker.distance)
        except Refused as refusal:
            if refusal.status == 404:  # the slot expired while the worker was away
                self._forget(*self._uploads)
                self._shards_sent.clear()
            raise
        outcome.bytes_received += size
        self._worker.clocked(request.multiplications, stats.seconds)
        return stats, result

    async def _fill_in(self, delivery: Delivery, missing: MissingShards, outcome: Outcome) -> None:
        """Send the shards that the worker could not fetch, and note on each its holder's fault."""
        lacked = [
            delivery.by_digest[d] for d in missing.late + missing.wrong if d in delivery.by_digest
        ]
        for shard in lacked:
            shard.fault = "wrong" if shard.digest in missing.wrong else shard.fault or "late"
        if any(shard.values is None for shard in lacked):
            raise LacksShards(missing)
        await self._send_shards(lacked, delivery.half_step, outcome)

    async def _send_shards(self, shards: Sequence[Shard], half_step: int, outcome: Outcome) -> None:
        """Send each shard once, however many of a half-step's requests need it."""
        async with self._sending_shards:
            self._shards_sent = {sent for sent in self._shards_sent if sent[0] == half_step}
            for shard in shards:
                if shard.values is not None and (half_step, shard.digest) not in self._shards_sent:
                    frame = Frame({}, {"shard": shard.values})
                    outcome.bytes_sent += frame.size
                    place = self._worker.address, self._slot.id
                    await self._pool.link.load_shard(*place, half_step, frame)
                    self._shards_sent.add((half_step, shard.digest))

    async def _tell_to_drop(self, name: str | None) -> None:
        if self._worker.lost:
            return
        with suppress(WorkerError, OutOfFiles, TimeoutError):
            async with asyncio.timeout(_DROP_TIMEOUT):
                await self._pool.wait_until_reachable(self._worker)
                await self._pool.link.drop(self._worker.address, self._slot.id, name)

    def _forget(self, *names: str) -> None:
        for name in names:
            if upload := self._uploads.pop(name, None):
                upload.task.cancel()

    async def _upload(self, share: Share) -> Exception | None:
        try:
            await self._pool.wait_until_reachable(self._worker)
            if self._predecessor:
                await asyncio.wait([asyncio.wrap_future(self._predecessor)])
            async with self._sending_shares:
                await (
                    self._hand_over(share, share.content)
                    if share.content
                    else self._transfer(share)
                )
        except (WorkerError, OutOfFiles) as error:
            asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._allow_retry, share.name)
            return error
        return None

    async def _hand_over(self, share: Share, content: Content) -> None:
        """Have the slot take over a share that the worker kept from earlier, or else send it."""
        link, place = self._pool.link, (self._worker.address, self._slot.id, share.name)
        name = self._kept_as(content)
        may_have_it = name in self._worker.kept or self._worker.came_with_shares
        if not (may_have_it and await link.take_over(*place, *name)):
            await self._transfer(share, keep=name)
        self._pool.note_kept(self._worker, content.dataset, content.layout, name[1])

    def _kept_as(self, content: Content) -> tuple[str, str]:
        # A wrong answer may come from a damaged share, so it changes the keys of all of them.
        return content.dataset, f"{content.key}-{self._worker.wrong_answers}"

    async def _transfer(self, share: Share, keep: tuple[str, str] | None = None) -> None:
        link, place = self._pool.link, (self._worker.address, self._slot.id, share.name)
        parts = iter(await in_daemon_thread(share.build))
        for index in range(share.panels):
            panel = await asyncio.to_thread(next, parts)  # it may have to be made dense
            is_last = index == share.panels - 1
            await link.add_panel(*place, index, Frame({}, panel), keep if is_last else None)
        if not share.panels:
            await link.load(*place, share.version, Frame({}, next(parts)), keep)

    def _allow_retry(self, name: str) -> None:
        upload = self._uploads.get(name)
        if upload and upload.task.done() and upload.task.result():
            del self._uploads[name]


async def _with_grace(request: Coroutine[Any, Any, _Result], distance: float) -> _Result:
    """Await a request. On a long link, it may go on for a little after it has been cancelled.

    Cancelling closes its connection. The next request would pay for a handshake and a slow start,
    and so be late too: a worker that lost one round by chance would lose them all.
    """
    if not distance:
        return await request
    task, started = asyncio.create_task(request), time.monotonic()
    task.add_done_callback(lambda _: task.cancelled() or task.exception())  # so no error is logged
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        grace = _COLD_ROUND_TRIPS * min(distance, time.monotonic() - started)
        asyncio.get_running_loop().call_later(grace, task.cancel)
        raise


async def _arrival(upload: asyncio.Task[Exception | None]) -> None:
    """Wait for an upload and raise its error. Cancelling this wait leaves the upload running."""
    if not upload.done():
        await asyncio.wait([upload])
    if upload.cancelled():
        raise WorkerError("its share expired")
    if error := upload.result():
        raise error.with_traceback(None)
