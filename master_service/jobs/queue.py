"""Runs jobs one at a time, in order: each already uses every worker."""

import asyncio
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from coded_als.api import Job, JobSpec, Plan
from coded_als.internal.errors import Conflict, Problem, TooMany
from coded_als.internal.planning.inputs import Workload
from coded_als.internal.planning.planner import make_plan
from coded_als.internal.speed import master_slowdown
from common.logs import log
from master_service.cluster.bridge import Bridge
from master_service.cluster.membership.fleet import fleet_of
from master_service.cluster.membership.pool import Pool
from master_service.cluster.policy.seating import plannable
from master_service.jobs.run import Run
from master_service.jobs.store import JobStore
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder


class JobQueue:
    """Accepts jobs and runs them in a thread of its own. The database is the queue.

    `wait` is for the event loop. The other methods block, and are for other threads.
    """

    def __init__(self, folder: DataFolder, pool: Pool, settings: MasterSettings) -> None:
        self.store = JobStore(folder.database)
        self._folder, self._pool, self._settings = folder, pool, settings
        self._loop = asyncio.get_running_loop()
        self._changed = threading.Condition()
        self._run: Run | None = None
        self._closing = False
        self.fault: str | None = None  # why no job can run just now
        self._some_job_ended = asyncio.Event()
        # A daemon, so that a long step of arithmetic cannot hold up the master's exit.
        self._thread = threading.Thread(target=self._work, name="jobs", daemon=True)
        self._thread.start()

    def submit(self, spec: JobSpec, idempotency_key: str | None) -> Job:
        if repeated := self.store.repeated(spec, idempotency_key):
            return repeated
        plan = self._plan(spec)  # it can take seconds, so it must not hold the lock
        with self._changed:
            if repeated := self.store.repeated(spec, idempotency_key):
                return repeated
            self._check_admission(spec)
            job = Job(id=self.store.new_id(), spec=spec, plan=plan)
            self.store.add(job, idempotency_key)
            self._changed.notify()
        return job

    def retry(self, job_id: str) -> Job:
        # It was accepted once, so it runs on however many workers there are now.
        self._plan(self._retriable(job_id).spec.model_copy(update={"h": None, "stragglers": 0}))
        with self._changed:
            job = self._retriable(job_id)
            self._check_admission(job.spec)
            job.state, job.error, job.crashes = "queued", None, 0
            self.store.put(job)
            self._changed.notify()
        return job

    def cancel(self, job_id: str) -> None:
        with self._changed:
            job = self.store.get(job_id)
            if self._run and self._run.job.id == job_id and not job.ended:
                self._run.cancel()
            elif not job.ended:
                job.state, job.phase, job.cancelling = "cancelled", None, False
                self.store.put(job)
                self._folder.drop_checkpoints(job.id)
                self._loop.call_soon_threadsafe(self._wake_waiters)

    @contextmanager
    def unless_needed(self, record_id: str) -> Iterator[None]:
        """Raise Conflict if an unfinished job needs this record; else let the block delete it."""
        with self._changed:
            for job in self.store.unfinished():
                if record_id in (job.id, job.spec.dataset, job.spec.initial_model):
                    raise Conflict(f"{job.id} is {job.state} and needs this; cancel it first")
            yield
        self._folder.disk.restock()

    async def wait(self, job_id: str, seconds: float) -> Job:
        """The job as soon as it has ended, or as it is after `seconds`."""
        deadline = self._loop.time() + seconds
        while True:
            news = self._some_job_ended
            job = await asyncio.to_thread(self.store.get, job_id)
            if job.ended or self._loop.time() >= deadline:
                return job
            with suppress(TimeoutError):
                async with asyncio.timeout_at(deadline):
                    await news.wait()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            if self._run:
                self._run.stop()
            self._changed.notify()
        self._thread.join(1)

    def _retriable(self, job_id: str) -> Job:
        job = self.store.get(job_id)
        if job.state not in ("failed", "cancelled"):
            raise Conflict(
                f"{job.id} is {job.state}; only a failed or cancelled job can be retried"
            )
        return job

    def _plan(self, spec: JobSpec) -> Plan:
        self._check_admission(spec)
        dataset = self._folder.datasets.records.get(spec.dataset)
        workload = Workload.of(dataset, spec, self._settings.memory_budget, master_slowdown())
        return make_plan(workload, fleet_of(plannable(self._pool.workers, spec.stragglers)))

    def _check_admission(self, spec: JobSpec) -> None:
        """Raise unless all that the job names exists, and the queue has room."""
        self._folder.datasets.records.get(spec.dataset)
        if spec.initial_model is not None:
            initial = self._folder.models.records.get(spec.initial_model)
            if initial.rank != spec.rank:
                raise Problem(f"{initial.id} has rank {initial.rank}; set rank to the same")
        if len(self.store.unfinished()) >= self._settings.max_queued_jobs:
            raise TooMany(
                f"{self._settings.max_queued_jobs} jobs are waiting already; try again later, "
                "or raise CODED_ALS_MAX_QUEUED_JOBS"
            )

    def _work(self) -> None:
        """Run jobs until the master stops. No error may end this thread."""
        while not self._closing:
            try:
                self._run_next()
            except Exception as error:
                if self.fault is None:
                    log.exception("the job queue failed, and tries again every second")
                self.fault = f"{type(error).__name__}: {error}"[:200]
                time.sleep(1)

    def _run_next(self) -> None:
        if run := self._next():
            run.execute()
            while not self._record(run) and not self._closing:
                time.sleep(1)
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._wake_waiters)

    def _record(self, run: Run) -> bool:
        try:
            run.record()
        except (OSError, sqlite3.Error) as error:
            log.error(
                "cannot record the end of %s: %s",
                run.job.id,
                self._folder.disk.problem(error) or error,
            )
            return False
        return True

    def _next(self) -> Run | None:
        with self._changed:
            self._run = None
            while not self._closing:
                waiting = self.store.unfinished()
                self.fault = None
                if waiting:
                    bridge = Bridge(self._loop)
                    self._run = Run(
                        waiting[0], self._pool, bridge, self._folder, self.store, self._settings
                    )
                    return self._run
                self._changed.wait()
        return None

    def _wake_waiters(self) -> None:
        self._some_job_ended.set()
        self._some_job_ended = asyncio.Event()
