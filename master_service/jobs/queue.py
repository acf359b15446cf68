"""Runs jobs one at a time, in order: each already uses every worker."""

import asyncio
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from coded_als.api import Job, JobSpec, Plan
from common.errors import Conflict, Problem, TooMany
from common.logs import log
from master_service.cluster.pool import Pool, fleet_of
from master_service.cluster.team import Team
from master_service.jobs.recorder import Recorder
from master_service.jobs.run import Run
from master_service.jobs.store import JobStore
from master_service.planning.inputs import Workload
from master_service.planning.planner import make_plan
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder


class JobQueue:
    """The database is the queue. `wait` is for the event loop, the rest for other threads."""

    def __init__(self, folder: DataFolder, pool: Pool, settings: MasterSettings) -> None:
        self.store = JobStore(folder.database)
        self._folder, self._pool, self._settings = folder, pool, settings
        self._loop = asyncio.get_running_loop()
        self._changed = threading.Condition()
        self._run: Run | None = None
        self._closing = False
        self._some_job_ended = asyncio.Event()
        # A daemon, so that a long step of arithmetic cannot hold up the master's exit.
        self._thread = threading.Thread(target=self._work, name="jobs", daemon=True)
        self._thread.start()

    def submit(self, spec: JobSpec, idempotency_key: str | None) -> Job:
        with self._changed:
            if repeated := self.store.repeated(spec, idempotency_key):
                return repeated
            job = Job(id=self.store.new_id(), spec=spec, plan=self._admit(spec))
            self.store.add(job, idempotency_key)
            self._changed.notify()
        return job

    def retry(self, job_id: str) -> Job:
        with self._changed:
            job = self.store.get(job_id)
            if job.state not in ("failed", "cancelled"):
                raise Conflict(
                    f"{job.id} is {job.state}; only a failed or cancelled job can be retried"
                )
            # It was accepted once, so it runs on however many workers there are now.
            self._admit(job.spec.model_copy(update={"h": None, "stragglers": 0}))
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
                self._folder.checkpoint(job.id).unlink(missing_ok=True)
                self._loop.call_soon_threadsafe(self._wake_waiters)

    @contextmanager
    def unless_needed(self, record_id: str) -> Iterator[None]:
        """Guards the deletion of a job, dataset or model."""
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

    def _admit(self, spec: JobSpec) -> Plan:
        dataset = self._folder.datasets.records.get(spec.dataset)
        if spec.initial_model is not None:
            initial = self._folder.models.records.get(spec.initial_model)
            if initial.rank != spec.rank:
                raise Problem(f"{initial.id} has rank {initial.rank}; set rank to the same")
        if len(self.store.unfinished()) >= self._settings.max_queued_jobs:
            raise TooMany(
                f"{self._settings.max_queued_jobs} jobs are waiting already; try again later, "
                "or raise CODED_ALS_MAX_QUEUED_JOBS"
            )
        workload = Workload.of(dataset, spec, self._settings.memory_budget)
        return make_plan(workload, fleet_of(self._pool.members(spec.stragglers)))

    def _work(self) -> None:
        while run := self._next():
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
                for job in self.store.unfinished():
                    recorder = Recorder(job, self.store)
                    patience = self._settings.worker_wait_seconds
                    team = Team(self._pool, self._loop, recorder, job.spec.stragglers, patience)
                    self._run = Run(recorder, team, self._folder, self.store, self._settings)
                    return self._run
                self._changed.wait()
        return None

    def _wake_waiters(self) -> None:
        self._some_job_ended.set()
        self._some_job_ended = asyncio.Event()
