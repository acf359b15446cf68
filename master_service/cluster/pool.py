"""The workers that DNS lists, kept current by health probes."""

import asyncio
import functools
import socket
import time
from collections.abc import Sequence

from common.logs import log
from master_service.cluster.link import Link, WorkerError
from master_service.cluster.worker import Worker
from master_service.planning.inputs import Fleet, default_stragglers
from master_service.settings import MasterSettings

_PROBE_TIMEOUT = 2.0
_PROBES_PER_SECOND = 20


class Pool:
    """Changes on the event loop only. Any thread may read `workers`, which is swapped whole."""

    def __init__(self, link: Link, settings: MasterSettings) -> None:
        self.link = link
        self.workers: tuple[Worker, ...] = ()
        self._names, self._timeout = settings.workers, settings.worker_timeout_seconds
        self._new = functools.partial(Worker, timeout=self._timeout, ban=settings.set_aside_seconds)
        self._by_address: dict[str, Worker] = {}
        self._aliases: set[str] = set()
        self._probes: dict[str, asyncio.Task[None]] = {}

    def alive(self) -> list[Worker]:
        return [worker for worker in self.workers if worker.alive]

    def members(self, stragglers: int | None) -> list[Worker]:
        """Whom to plan on: those alive, and as many silent ones as the job means to outrun."""
        alive = self.alive()
        silent = [worker for worker in self.workers if not worker.alive and not worker.lost]
        if stragglers is None:
            stragglers = default_stragglers(len(alive) + len(silent))
        return alive + silent if alive and len(silent) <= stragglers else alive

    async def watch(self) -> None:
        try:
            while True:
                await self._start_probes()
                pause = len(self._by_address) / _PROBES_PER_SECOND
                await asyncio.sleep(min(max(pause, 0.5), self._timeout / 4))
        finally:
            for probe in self._probes.values():
                probe.cancel()

    async def refresh(self) -> None:
        """Look at every worker now, for a decision that cannot wait for the next probes."""
        await self._start_probes()
        if self._probes:
            await asyncio.wait(self._probes.values())

    async def _start_probes(self) -> None:
        found = await asyncio.gather(*(_resolve(host, port) for host, port in self._names))
        listed = [address for addresses in found for address in addresses]
        for address, worker in list(self._by_address.items()):
            # One that still answers stays: DNS may have failed, or be ahead of a shutdown.
            if address not in listed and not worker.alive and address not in self._probes:
                self._by_address.pop(address).failed("DNS no longer lists it")
                self._aliases.discard(address)
        for address in listed:
            self._by_address.setdefault(address, self._new(address))
        self._publish()
        for address in self._by_address:
            if address not in self._probes:
                self._probes[address] = asyncio.create_task(self._probe(address))

    async def _probe(self, address: str) -> None:
        worker = self._by_address[address]
        was_alive, started = worker.alive, time.monotonic()
        try:
            async with asyncio.timeout(min(_PROBE_TIMEOUT, self._timeout / 2)):
                health = await self.link.heartbeat(address, worker.seats)
        except TimeoutError:
            worker.fell_silent()
        except WorkerError as error:
            worker.failed(str(error))
        else:
            self._aliases.discard(address)
            twins = (w for w in self.workers if w is not worker and (not w.lost or w.is_set_aside))
            if any(twin.health and twin.health.instance == health.instance for twin in twins):
                self._aliases.add(address)
                worker.failed("it is another address of a known worker")
            else:
                if worker.health and worker.health.instance != health.instance:
                    worker.failed("it was restarted")
                    worker = self._by_address[address] = self._new(address)
                worker.heard(health, time.monotonic() - started)
            self._publish()
        finally:
            del self._probes[address]
        if worker.alive != was_alive:
            log.info("worker %s: %s", address, worker.error or "alive")

    def _publish(self) -> None:
        self.workers = tuple(w for a, w in self._by_address.items() if a not in self._aliases)


def fleet_of(workers: Sequence[Worker]) -> Fleet:
    """What the planner may assume of these workers."""
    budgets = [worker.health.memory_budget for worker in workers if worker.health]
    paces = [pace for worker in workers for pace in tuple(worker.paces)]
    return Fleet(len(workers), min(budgets, default=None), tuple(paces))


async def _resolve(host: str, port: int) -> list[str]:
    """All of a name's addresses; IPv6 ones only where it has no others."""
    try:
        async with asyncio.timeout(_PROBE_TIMEOUT):
            loop = asyncio.get_running_loop()
            records = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    hosts = sorted({str(record[4][0]) for record in records})
    return [f"{h}:{port}" for h in hosts if ":" not in h] or [f"[{h}]:{port}" for h in hosts]
