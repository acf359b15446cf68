"""Fetches shards of a factor from other workers. It calls only those in CODED_ALS_WORKERS."""

import asyncio
import http.client
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from common import wire
from common.addresses import resolve
from common.messages import Exchange, MissingShards, ShardAddress
from worker_service.metrics import PEER_BYTES
from worker_service.settings import WorkerSettings
from worker_service.shares import ShardStore, ShareStore

_MOST_FETCHES = 32  # at once; enough that a few frozen holders hold up no other fetch
# An address is trusted for this long after DNS listed it, as pods' addresses are given out again.
_LISTED_SECONDS = 30.0


class Incomplete(Exception):
    """A task lacks shards that only the master can now supply."""

    def __init__(self, missing: MissingShards) -> None:
        self.missing = missing


class _WrongShard(Exception):
    """A peer sent something other than the shard that it was asked for."""


class Peers:
    """Gathers the factors of a task from what its slot holds and from the other workers."""

    def __init__(self, settings: WorkerSettings, store: ShareStore) -> None:
        self._names, self._store = settings.workers, store
        token = settings.worker_token
        self._headers = {"authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        self._listed: set[str] = set()
        self._listed_at = -math.inf
        self._idle: dict[str, http.client.HTTPConnection] = {}  # one for each peer at most
        self._threads = ThreadPoolExecutor(_MOST_FETCHES, "fetch")

    async def factors(self, shards: ShardStore, step: int, exchange: Exchange) -> dict[str, Array]:
        """Return the arrays `fixed-N` and `guess-N` of a half-step's task, or raise Incomplete."""
        lacking = {p.digest: p for p in exchange.fixed + exchange.guess if p.digest not in shards}
        if lacking:
            await self._fetch_all(shards, list(lacking.values()), step, exchange.patience)
        arrays = {f"fixed-{n}": shards.use(p.digest, step) for n, p in enumerate(exchange.fixed)}
        skipped = exchange.guess_offset
        for number, shard in enumerate(exchange.guess):
            arrays[f"guess-{number}"], skipped = shards.use(shard.digest, step)[skipped:], 0
        # Old shards are dropped only now: had one been missing, they would be needed to recompute
        # it.
        shards.forget_unused(step)
        return arrays

    async def _fetch_all(
        self, shards: ShardStore, lacking: list[ShardAddress], half_step: int, patience: float
    ) -> None:
        await self._look_up({shard.holder for shard in lacking if shard.holder})
        fetches = {}
        for shard in lacking:
            if shard.holder in self._listed and shard.slot and shard.digest not in shards:
                if shard.digest not in shards.fetches:
                    fetch = self._fetch(shards, shard, half_step, patience)
                    shards.fetches[shard.digest] = asyncio.create_task(fetch)
                fetches[shard.digest] = shards.fetches[shard.digest]
        ends = await asyncio.gather(*map(asyncio.shield, fetches.values()), return_exceptions=True)
        errors = dict(zip(fetches, ends, strict=True))
        if refusal := next((end for end in ends if isinstance(end, Problem)), None):
            raise refusal
        absent = [shard.digest for shard in lacking if shard.digest not in shards]
        wrong = [digest for digest in absent if isinstance(errors.get(digest), _WrongShard)]
        if absent:
            raise Incomplete(MissingShards(late=sorted({*absent} - {*wrong}), wrong=wrong))

    async def _look_up(self, holders: set[str]) -> None:
        """Ask DNS again if it has not listed these holders lately."""
        if not holders <= self._listed or time.monotonic() > self._listed_at + _LISTED_SECONDS:
            self._listed = set(await resolve(self._names))
            self._listed_at = time.monotonic()
            for address in set(self._idle) - self._listed:
                if gone := self._idle.pop(address, None):
                    gone.close()

    async def _fetch(
        self, shards: ShardStore, shard: ShardAddress, half_step: int, patience: float
    ) -> None:
        try:
            with self._store.room_for(shard.size):
                download = self._threads.submit(self._download, shard, patience)
                array = await asyncio.wrap_future(download)
            PEER_BYTES.inc(shard.size)
            shards.put(shard.digest, array, half_step)
        finally:
            del shards.fetches[shard.digest]

    def _download(self, shard: ShardAddress, patience: float) -> Array:
        """Return a shard from its holder. http.client reads it into place, where others copy."""
        holder = str(shard.holder)
        idle = self._idle.pop(holder, None)
        try:
            body = self._get(idle or http.client.HTTPConnection(holder), shard, patience)
        except ConnectionError:
            if not idle:
                raise
            # The peer closed that connection while it was idle, or has been restarted.
            body = self._get(http.client.HTTPConnection(holder), shard, patience)
        try:
            array = wire.decode(body)[1]["shard"]
        except (wire.WireError, KeyError):
            raise _WrongShard from None
        if array.ndim != 2 or wire.digest(array) != shard.digest:
            raise _WrongShard
        return array

    def _get(
        self, peer: http.client.HTTPConnection, shard: ShardAddress, patience: float
    ) -> memoryview:
        """Return the frame around a shard, and keep the connection for the next half-step."""
        with ExitStack() as on_failure:
            on_failure.callback(peer.close)
            peer.timeout = patience
            if peer.sock:
                peer.sock.settimeout(patience)
            path = f"/v1/slots/{shard.slot}/shards/{shard.digest}?wait={math.ceil(patience)}"
            peer.request("GET", path, headers=self._headers)
            response = peer.getresponse()
            if response.status != 200:
                raise ConnectionError(f"the peer answered {response.status}")
            if not shard.size < (response.length or 0) <= shard.size + wire.MAX_HEADER_BYTES:
                raise _WrongShard
            body = np.empty(response.length or 0, np.uint8).data
            if response.readinto(body) < len(body):
                raise ConnectionError("the peer broke off")
            if self._idle.setdefault(str(shard.holder), peer) is peer:
                on_failure.pop_all()
        return body
