"""The workers that DNS lists, kept current by health probes."""

import asyncio
import functools
import socket
import time

from common.logs import log
from common.messages import Health
from master_service.cluster.faults import Unreachable, WorkerError
from master_service.cluster.membership.states import State
from master_service.cluster.membership.worker import Worker
from master_service.cluster.transport.link import Link
from master_service.settings import MasterSettings

_PROBE_TIMEOUT = 2.0
_PROBES_PER_SECOND = 20  # over all workers, so that probing a large pool stays cheap


class Pool:
    """Finds the workers and probes them.

    It changes on the event loop only. Any thread may read `workers`, which is replaced whole.
    """

    def __init__(self, link: Link, settings: MasterSettings) -> None:
        self.link = link
        self.workers: tuple[Worker, ...] = ()
        self._names, self._timeout = settings.workers, settings.worker_timeout_seconds
        self._new = functools.partial(Worker, timeout=self._timeout, ban=settings.set_aside_seconds)
        self._by_address: dict[str, Worker] = {}
        self._aliases: set[str] = set()  # second addresses of workers that are known already
        self._probe_ended = asyncio.Event()
        self._probes: dict[str, asyncio.Task[None]] = {}

    def alive(self) -> list[Worker]:
        return [worker for worker in self.workers if worker.alive]

    async def reachable(self, worker: Worker) -> None:
        """Wait while the worker ignores its probes. Raise Unreachable unless it is then alive."""
        while worker.state.is_unresponsive:
            await self._probe_ended.wait()
        if worker.error:
            raise Unreachable(worker.error)

    async def watch(self) -> None:
        """Probe all workers again and again, until cancelled."""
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
            worker.pass_time(time.monotonic())
            # One that still answers stays: DNS may have failed, or be ahead of a shutdown.
            if address not in listed and not worker.alive and address not in self._probes:
                self._by_address.pop(address).failed_probe("DNS no longer lists it")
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
                health = await self.link.heartbeat(address, worker.seat_ids)
        except TimeoutError:
            worker.missed_probe(time.monotonic())
        except WorkerError as error:
            worker.failed_probe(str(error))
        else:
            worker = self._identify(worker, health)
            if address not in self._aliases:
                worker.answered_probe(health, time.monotonic() - started, time.monotonic())
        finally:
            del self._probes[address]
            self._publish()
        if worker.alive != was_alive:
            log.info("worker %s: %s", address, worker.error or "alive")

    def _identify(self, worker: Worker, health: Health) -> Worker:
        """Return the record of the process that answered at this worker's address."""
        address = worker.address
        # One that is set aside counts, or it could come back under its other address.
        others = [w for w in self.workers if not w.lost or w.state is State.SET_ASIDE]
        self._aliases.discard(address)
        if any(
            w is not worker and w.health and w.health.instance == health.instance for w in others
        ):
            self._aliases.add(address)
            worker.failed_probe("it is another address of a known worker")
        elif worker.health and worker.health.instance != health.instance:
            worker.failed_probe("it was restarted")
            self._by_address[address] = self._new(address)
        return self._by_address[address]

    def _publish(self) -> None:
        """Renew `workers`, and wake the requests that wait in `reachable`."""
        self.workers = tuple(w for a, w in self._by_address.items() if a not in self._aliases)
        self._probe_ended.set()
        self._probe_ended = asyncio.Event()


async def _resolve(host: str, port: int) -> list[str]:
    """Return a name's IPv4 addresses, or its IPv6 ones if it has no others."""
    try:
        async with asyncio.timeout(_PROBE_TIMEOUT):
            loop = asyncio.get_running_loop()
            records = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    hosts = sorted({str(record[4][0]) for record in records})
    return [f"{h}:{port}" for h in hosts if ":" not in h] or [f"[{h}]:{port}" for h in hosts]
