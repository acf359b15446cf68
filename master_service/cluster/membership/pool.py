"""The workers that DNS lists, kept current by health probes."""

import asyncio
import functools
import time
from contextlib import suppress

from coded_als.base.resources import cpu_allowance
from common.addresses import resolve
from common.logs import log
from common.messages import MOST_KEPT_DATASETS, Health, Heartbeat
from master_service.cluster.faults import OutOfFiles, Unreachable, WorkerError
from master_service.cluster.link import Link
from master_service.cluster.membership.capacity import share_out_memory
from master_service.cluster.membership.worker import State, Worker
from master_service.settings import MasterSettings

_PROBE_SECONDS = 2.0
_PAUSE_SECONDS = 0.5  # between looks at DNS, and at workers that are not alive
# The rate of probes for all live workers together, so that a large pool costs the master no more
# than a small one. A master with a fraction of a core sends that fraction of these.
_PROBES_PER_SECOND = 8
_MOST_SHARES_REMEMBERED = 500  # for each worker; one that is forgotten is sent again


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
        self._datasets: dict[str, None] = {}  # whose shares workers keep; least recent first
        # A longer timeout than the default 10 s gives each probe a fifth of it.
        self.probe_seconds = min(max(_PROBE_SECONDS, self._timeout / 5), self._timeout / 2)
        self._census: object = None  # who was there when memory was last shared out
        self._probes: dict[str, asyncio.Task[None]] = {}
        self._logged: dict[Worker, State] = {}  # the last state logged, for workers not lost

    def alive(self) -> list[Worker]:
        return [worker for worker in self.workers if worker.alive]

    async def wait_until_reachable(self, worker: Worker) -> None:
        """Wait while the worker ignores its probes. Raise Unreachable unless it is then alive."""
        while worker.state.is_unresponsive:
            await self._probe_ended.wait()
        if worker.error:
            raise Unreachable(worker.error)

    def note_kept(self, worker: Worker, dataset: str, layout: str, key: str) -> None:
        """Record that a worker keeps a share of this dataset, so that probes renew it."""
        self._datasets.pop(dataset, None)
        self._datasets[dataset] = None
        if len(self._datasets) > MOST_KEPT_DATASETS:
            del self._datasets[next(iter(self._datasets))]
        kept = [(*name, held) for name, held in worker.kept.items() if name[0] in self._datasets]
        recent = [*kept[-_MOST_SHARES_REMEMBERED:], (dataset, key, layout)]
        worker.kept = {(of, name): held for of, name, held in recent}

    async def free_dataset(self, dataset: str) -> None:
        """Have the workers drop a dataset's shares. One that is away is told when it returns."""

        async def tell(worker: Worker) -> None:
            with suppress(WorkerError, OutOfFiles, TimeoutError):
                async with asyncio.timeout(self.probe_seconds):
                    await self._drop_datasets(worker)
                    await asyncio.shield(self._probe_now(worker.address))  # for its new memory_used

        self._datasets.pop(dataset, None)
        for worker in self.workers:
            worker.kept = {name: held for name, held in worker.kept.items() if name[0] != dataset}
            worker.to_drop.add(dataset)
        await asyncio.gather(*map(tell, self.alive()))

    async def watch(self) -> None:
        """Probe all workers again and again, until cancelled."""
        all_probed_at = time.monotonic()
        try:
            while True:
                await asyncio.sleep(min(_PAUSE_SECONDS, self._timeout / 4))
                rate = _PROBES_PER_SECOND * min(1, cpu_allowance())
                pause = min(len(self._by_address) / rate, self._timeout / 4)
                is_due = time.monotonic() >= all_probed_at + pause - _PAUSE_SECONDS / 2
                all_probed_at = time.monotonic() if is_due else all_probed_at
                await self._start_probes(live_ones_too=is_due)
        finally:
            for probe in self._probes.values():
                probe.cancel()

    async def refresh(self) -> None:
        """Look at every worker now, for a decision that cannot wait for the next probes."""
        await self._start_probes(live_ones_too=True)
        if self._probes:
            await asyncio.wait(self._probes.values())

    async def _start_probes(self, *, live_ones_too: bool) -> None:
        listed = await resolve(self._names)
        for address, worker in list(self._by_address.items()):
            worker.pass_time(time.monotonic())
            # An unlisted worker stays if it answers: DNS may have failed, or be ahead of a
            # shutdown. It also stays while set aside, or it would return with a clean record.
            stays = worker.alive or worker.state is State.SET_ASIDE or address in self._probes
            if address not in listed and not stays:
                self._by_address.pop(address).failed_probe("DNS no longer lists it")
                self._aliases.discard(address)
        for address in listed:
            self._by_address.setdefault(address, self._new(address))
        self._publish()
        for address, worker in self._by_address.items():
            if live_ones_too or not worker.alive:
                self._probe_now(address)

    async def _drop_datasets(self, worker: Worker) -> None:
        for dataset in list(worker.to_drop):
            await self.link.drop_dataset(worker.address, dataset)
            worker.to_drop.discard(dataset)

    def _probe_now(self, address: str) -> asyncio.Task[None]:
        if address not in self._probes:
            self._probes[address] = asyncio.create_task(self._probe(address))
        return self._probes[address]

    async def _probe(self, address: str) -> None:
        worker = self._by_address[address]
        started = time.monotonic()
        try:
            beat = Heartbeat(slots=list(worker.slot_ids), datasets=list(self._datasets))
            async with asyncio.timeout(self.probe_seconds):
                await self._drop_datasets(worker)
                health = await self.link.heartbeat(address, beat)
        except TimeoutError:
            worker.missed_probe(time.monotonic())
        except OutOfFiles as error:  # which says nothing of the worker
            log.warning("cannot probe worker %s: %s", address, error)
        except WorkerError as error:
            worker.failed_probe(str(error))
        else:
            self._aliases.discard(address)
            if self._is_alias(worker, health):
                self._aliases.add(address)
                worker.failed_probe("it is another address of a known worker")
            else:
                if worker.health and worker.health.instance != health.instance:
                    worker.failed_probe("it was restarted")
                    worker = self._by_address[address] = self._new(address)
                worker.answered_probe(health, time.monotonic() - started, time.monotonic())
        finally:
            del self._probes[address]
            self._publish()

    def _is_alias(self, worker: Worker, health: Health) -> bool:
        """Return whether the process that answered is known under another address too."""
        # One that is set aside counts, or it could come back under its other address.
        known = (w for w in self.workers if not w.lost or w.state is State.SET_ASIDE)
        return any(
            w is not worker and w.health and w.health.instance == health.instance for w in known
        )

    def _publish(self) -> None:
        """Renew `workers`, and wake the requests that wait for a worker."""
        before = self.workers
        self.workers = tuple(w for a, w in self._by_address.items() if a not in self._aliases)
        census = [(worker.lost, worker.health and worker.health.groups) for worker in self.workers]
        if census != self._census or self.workers != before:  # most probes change neither
            share_out_memory(self.workers)
        self._census = census
        self._log_changes()
        self._probe_ended.set()
        self._probe_ended = asyncio.Event()

    def _log_changes(self) -> None:
        """Log each worker that has come, fallen silent or been lost since the last call."""
        before, self._logged = self._logged, {w: w.state for w in self.workers if not w.lost}
        for worker in before | self._logged:
            if worker.state is not before.get(worker):
                who = f"worker {worker.health.name if worker.health else ''} at {worker.address}"
                if worker.alive:
                    log.info("%s is alive", who)
                else:
                    log.warning(
                        "%s is %s: %s", who, "lost" if worker.lost else "silent", worker.error
                    )
