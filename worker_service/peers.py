"""Fetches pieces of a factor from other workers. It calls only those in CODED_ALS_WORKERS."""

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
from common.messages import Exchange, MissingPieces, PieceAddress
from worker_service.metrics import PEER_BYTES
from worker_service.settings import WorkerSettings
from worker_service.shares import PieceStore, ShareStore

_MOST_FETCHES = 32  # at once; enough that a few frozen holders hold up no other fetch
# An address is trusted for this long after DNS listed it, as pods' addresses are given out again.
_LISTED_SECONDS = 30.0


class Incomplete(Exception):
    """A task lacks pieces that only the master can now supply."""

    def __init__(self, missing: MissingPieces) -> None:
        self.missing = missing


class _WrongPiece(Exception):
    """A peer sent something other than the piece that it was asked for."""


class Peers:
    """Gathers the factors of a task from what its seat holds and from the other workers."""

    def __init__(self, settings: WorkerSettings, store: ShareStore) -> None:
        self._names, self._store = settings.workers, store
        token = settings.worker_token
        self._headers = {"authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        self._listed: set[str] = set()
        self._listed_at = -math.inf
        self._idle: dict[str, http.client.HTTPConnection] = {}  # one for each peer at most
        self._threads = ThreadPoolExecutor(_MOST_FETCHES, "fetch")

    async def factors(self, pieces: PieceStore, step: int, exchange: Exchange) -> dict[str, Array]:
        """Return the arrays `fixed-N` and `guess-N` of a half-step's task, or raise Incomplete."""
        lacking = {p.digest: p for p in exchange.fixed + exchange.guess if p.digest not in pieces}
        if lacking:
            await self._fetch_all(pieces, list(lacking.values()), step, exchange.patience)
        arrays = {f"fixed-{n}": pieces.use(p.digest, step) for n, p in enumerate(exchange.fixed)}
        skipped = exchange.guess_offset
        for number, piece in enumerate(exchange.guess):
            arrays[f"guess-{number}"], skipped = pieces.use(piece.digest, step)[skipped:], 0
        # Only now: had a piece been missing, the older ones would be needed to solve it again.
        pieces.forget_unused(step)
        return arrays

    async def _fetch_all(
        self, pieces: PieceStore, lacking: list[PieceAddress], half_step: int, patience: float
    ) -> None:
        await self._look_up({piece.holder for piece in lacking if piece.holder})
        fetches = {}
        for piece in lacking:
            if piece.holder in self._listed and piece.seat and piece.digest not in pieces:
                if piece.digest not in pieces.fetches:
                    fetch = self._fetch(pieces, piece, half_step, patience)
                    pieces.fetches[piece.digest] = asyncio.create_task(fetch)
                fetches[piece.digest] = pieces.fetches[piece.digest]
        ends = await asyncio.gather(*map(asyncio.shield, fetches.values()), return_exceptions=True)
        errors = dict(zip(fetches, ends, strict=True))
        if refusal := next((end for end in ends if isinstance(end, Problem)), None):
            raise refusal
        absent = [piece.digest for piece in lacking if piece.digest not in pieces]
        wrong = [digest for digest in absent if isinstance(errors.get(digest), _WrongPiece)]
        if absent:
            raise Incomplete(MissingPieces(late=sorted({*absent} - {*wrong}), wrong=wrong))

    async def _look_up(self, holders: set[str]) -> None:
        """Ask DNS again if it has not listed these holders lately."""
        if not holders <= self._listed or time.monotonic() > self._listed_at + _LISTED_SECONDS:
            self._listed = set(await resolve(self._names))
            self._listed_at = time.monotonic()
            for address in set(self._idle) - self._listed:
                if gone := self._idle.pop(address, None):
                    gone.close()

    async def _fetch(
        self, pieces: PieceStore, piece: PieceAddress, half_step: int, patience: float
    ) -> None:
        try:
            with self._store.room_for(piece.size):
                download = self._threads.submit(self._download, piece, patience)
                array = await asyncio.wrap_future(download)
            PEER_BYTES.inc(piece.size)
            pieces.put(piece.digest, array, half_step)
        finally:
            del pieces.fetches[piece.digest]

    def _download(self, piece: PieceAddress, patience: float) -> Array:
        """Return a piece from its holder. http.client reads it into place, where others copy."""
        holder = str(piece.holder)
        idle = self._idle.pop(holder, None)
        try:
            body = self._get(idle or http.client.HTTPConnection(holder), piece, patience)
        except ConnectionError:
            if not idle:
                raise
            # The peer closed that connection while it was idle, or has been restarted.
            body = self._get(http.client.HTTPConnection(holder), piece, patience)
        try:
            array = wire.decode(body)[1]["piece"]
        except (wire.WireError, KeyError):
            raise _WrongPiece from None
        if array.ndim != 2 or wire.digest(array) != piece.digest:
            raise _WrongPiece
        return array

    def _get(
        self, peer: http.client.HTTPConnection, piece: PieceAddress, patience: float
    ) -> memoryview:
        """Return the frame around a piece, and keep the connection for the next half-step."""
        with ExitStack() as on_failure:
            on_failure.callback(peer.close)
            peer.timeout = patience
            if peer.sock:
                peer.sock.settimeout(patience)
            path = f"/v1/seats/{piece.seat}/pieces/{piece.digest}?wait={math.ceil(patience)}"
            peer.request("GET", path, headers=self._headers)
            response = peer.getresponse()
            if response.status != 200:
                raise ConnectionError(f"the peer answered {response.status}")
            if not piece.size < (response.length or 0) <= piece.size + wire.MAX_HEADER_BYTES:
                raise _WrongPiece
            body = np.empty(response.length or 0, np.uint8).data
            if response.readinto(body) < len(body):
                raise ConnectionError("the peer broke off")
            if self._idle.setdefault(str(piece.holder), peer) is peer:
                on_failure.pop_all()
        return body
