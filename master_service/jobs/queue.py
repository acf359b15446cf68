"""Accepts jobs, and starts each as soon as there is room for it."""

import asyncio
import gc
import sqlite3
import statistics
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from prometheus_client import Counter

from coded_als.api import Job, JobSpec, Plan
from coded_als.base.errors import Conflict, Problem, TooMany
from coded_als.jobs.run import check_suited
from coded_als.planning.inputs import ClusterSpec
from coded_als.planning.planner import make_plan
from coded_als.schema.base import new_id
from common.bridge import Bridge
from common.logs import log
from master_service.cluster.membership.capacity import cluster_spec
from master_service.cluster.policy.placement import plannable
from master_service.jobs.admission import Admission, Ticket, needs_of
from master_service.jobs.refresh import live_name, refreshed_by
from master_service.jobs.run import Run, Services, count_crash
from master_service.jobs.store import JobStore

_LOOK_AGAIN_SECONDS = 0.25  # while a job waits; an upload that ends does not wake the queue
_JOBS = Counter("coded_als_jobs", "Jobs that have ended since the master started.", ["outcome"])
for _outcome in ("succeeded", "failed", "cancelled"):
    _JOBS.labels(_outcome)  # a series that began at 1 would show no increase


class JobQueue:
    """Runs each job in a thread of its own. The database is the queue.

    `wait` is for the event loop. The other methods block, and are for other threads.
    """

    def __init__(self, services: Services) -> None:
        self._services, self._folder = services, services.folder
        self.store = JobStore(self._folder.database)
        self._admission = Admission(services.memory, services.settings.max_running_jobs)
        self._loop = asyncio.get_running_loop()
        self._changed = threading.Condition()
        self._tickets: dict[str, Ticket] = {}  # of the unfinished jobs
        self._runs: dict[str, Run] = {}
        self._held_datasets: Collection[str] = ()  # jobs on these datasets may not run just now
        self._closing = False
        self.fault: str | None = None  # why no job can start just now
        self._some_job_ended = asyncio.Event()
        threading.Thread(target=self._keep_starting, name="jobs", daemon=True).start()

    def submit(self, request: JobSpec, idempotency_key: str | None, unsearched: list[str]) -> Job:
        if repeated := self.store.repeated(request, idempotency_key):
            return repeated
        self._folder.disk.check_room()
        job = self._with_ids(request)
        job.unsearched = unsearched
        job.plan = self._plan(job)  # it can take seconds, so it must not hold the lock
        with self._changed:
            if repeated := self.store.repeated(request, idempotency_key):
                return repeated
            self._check_acceptable(job)
            self.store.add(job, idempotency_key)
        return self._start_or_wait(job)

    def retry(self, job_id: str, unsearched: list[str]) -> Job:
        # Check that some plan fits. As in any replanning, `h` and `stragglers` may give way.
        job = self._retriable(job_id)
        job.spec = job.spec.model_copy(update={"h": None, "stragglers": 0})
        self._plan(job)
        with self._changed:
            self._changed.wait_for(lambda: job_id not in self._runs, 5)  # its thread is ending
            job = self._retriable(job_id)
            if other := self.store.with_key(job.spec.name, job.spec.key):
                raise Conflict(f"{other.id} has the same key, and is {other.state}")
            self._check_acceptable(job)
            job.state, job.error, job.crashes = "queued", None, 0
            job.unsearched = sorted({*job.unsearched, *unsearched})
            self.store.put(job)
        return self._start_or_wait(job)

    def cancel(self, job_id: str) -> None:
        with self._changed:
            job = self.store.get(job_id)
            if job_id in self._runs and not job.ended:
                self._runs[job_id].cancel()
            elif not job.ended:
                job.state, job.phase, job.cancelling = "cancelled", None, False
                job.place = job.waiting_for = None
                self.store.put(job)
                self._folder.drop_checkpoints(job.id)
                self._ended(job)

    def look_again(self) -> None:
        """Have the queue notice jobs that were put into the database in some other way."""
        with self._changed:
            self._changed.notify_all()

    @contextmanager
    def paused(self) -> Iterator[dict[str, Job]]:
        """Accept no job during the block. Yield the unfinished jobs, by each id that they need."""
        self._folder.disk.make_room()  # the block may delete, which a full disk could not record
        with self._changed:
            yield {
                needed: job
                for job in self.store.unfinished()
                for needed in (
                    job.id,
                    job.spec.dataset,
                    job.spec.initial_model,
                    job.refreshes and job.refreshes.model,
                )
                if needed
            }
        self._folder.disk.restock()

    @contextmanager
    def holding(self, datasets: Collection[str]) -> Iterator[None]:
        """Stop the jobs on these datasets for the length of a block. They start again after it."""

        def under_way() -> list[Run]:
            return [run for run in self._runs.values() if run.job.spec.dataset in datasets]

        held: list[str] = []
        try:
            with self._changed:
                self._held_datasets = datasets
                for run in under_way():
                    run.stop()
                self._changed.wait_for(lambda: not under_way())
                held = [job.id for job in self.store.unfinished() if job.spec.dataset in datasets]
                for job_id in self._tickets.keys() & held:
                    self._tickets.pop(job_id).close()  # or it would keep other jobs waiting
            yield
        finally:
            with self._changed:
                self._held_datasets = ()
                self._changed.notify_all()
                for job in self.store.all():  # the block fails a job whose dataset it deletes
                    if job.id in held and job.state == "failed":
                        self._ended(job)

    @contextmanager
    def unless_needed(self, record_id: str) -> Iterator[None]:
        """Raise Conflict if an unfinished job needs this record; else let the block delete it."""
        with self.paused() as needed:
            if job := needed.get(record_id):
                raise Conflict(f"{job.id} is {job.state} and needs this; cancel it first")
            yield

    async def wait(self, job_id: str, seconds: float) -> Job:
        """Return the job as soon as it has ended, or as it is after `seconds`."""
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
            for run in self._runs.values():
                run.stop()
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._runs, 1)

    def _retriable(self, job_id: str) -> Job:
        job = self.store.get(job_id)
        if job.state not in ("failed", "cancelled"):
            raise Conflict(
                f"{job.id} is {job.state}; only a failed or cancelled job can be retried"
            )
        return job

    def _with_ids(self, request: JobSpec) -> Job:
        """Return a new job with ids in place of names, since a name may move before it starts."""
        ids = {"dataset": self._folder.datasets.get(request.dataset).id}
        if request.initial_model is not None:
            ids["initial_model"] = self._folder.models.get(request.initial_model).id
        named = {field: given for field in ids if (given := getattr(request, field)) != ids[field]}
        return Job(
            id=new_id("job"),
            spec=request.model_copy(update=ids),
            named=named,
            refreshes=refreshed_by(request, self._folder),
        )

    def _plan(self, job: Job) -> Plan:
        self._check_acceptable(job)
        return make_plan(self._services.workload(job), self._cluster(job.spec))

    def _cluster(self, spec: JobSpec) -> ClusterSpec:
        return cluster_spec(plannable(self._services.pool.workers, spec.stragglers))

    def _check_acceptable(self, job: Job) -> None:
        """Raise unless all that the job names exists and suits it, and the queue has room."""
        spec, folder = job.spec, self._folder
        columns = folder.log.reader.columns(live_name(job, folder)) if spec.attributes else ()
        check_suited(spec, folder.datasets.get(spec.dataset), sorted(columns))
        if spec.initial_model is not None:
            initial = self._folder.models.get(spec.initial_model)
            if initial.rank != spec.rank:
                raise Problem(f"{initial.id} has rank {initial.rank}; set rank to the same")
        most = self._services.settings.max_queued_jobs
        if len(self.store.unfinished()) >= most:
            raise TooMany(
                f"{most} jobs are waiting already; try again later, or raise "
                "CODED_ALS_MAX_QUEUED_JOBS"
            )

    def _start_or_wait(self, job: Job) -> Job:
        """Start a job that has just been stored, or else return it with its place."""
        try:
            waiting = self._start_what_fits()
        except (OSError, sqlite3.Error):  # the job is stored, and `_keep_starting` tries again
            waiting = {}
        self.look_again()
        return waiting.get(job.id, job)

    def _keep_starting(self) -> None:
        """Start jobs as room comes free, until the master stops. No error may end this thread."""
        while not self._closing:
            try:
                self._start_what_fits()
                with self._changed:
                    is_idle = all(job.id in self._runs for job in self.store.unfinished())
                    self.fault = None
                    self._changed.wait(None if is_idle else _LOOK_AGAIN_SECONDS)
            except Exception as error:
                if self.fault is None:
                    log.exception("the job queue failed, and tries again every second")
                self.fault = f"{type(error).__name__}: {error}"[:200]
                time.sleep(1)

    def _start_what_fits(self) -> dict[str, Job]:
        """Start the jobs whose turn has come, and return the others by their ids."""
        needs = {  # planning can take seconds, so it must not hold the lock
            job.id: needs_of(job, self._services.workload(job), self._cluster(job.spec))
            for job in self.store.unfinished()
            if job.id not in self._tickets and job.spec.dataset not in self._held_datasets
        }
        waiting: dict[str, Job] = {}
        with self._changed:
            # A plan can leave out a few small workers, so the median budget is what counts.
            room = statistics.median_low([w.budget for w in self._services.pool.alive()] or [0])
            for job in [] if self._closing else self.store.unfinished():
                if job.spec.dataset in self._held_datasets:
                    continue
                if job.id in needs and job.id not in self._tickets:
                    self._tickets[job.id] = self._admission.ticket(job.id, needs[job.id])
                if job.id in self._runs or job.id not in self._tickets:
                    continue
                if cause := self._admission.admit(self._tickets[job.id], room):
                    waiting[job.id] = self._as_waiting(job, len(waiting) + 1, cause)
                else:
                    self._start(job)
        return waiting

    def _as_waiting(self, job: Job, place: int, cause: str) -> Job:
        if (job.state, job.place, job.waiting_for) != ("queued", place, cause):
            count_crash(job)
            job.state, job.phase, job.place, job.waiting_for = "queued", None, place, cause
            with self._folder.database.transaction(synced=False):
                self.store.put(job)
        return job

    def _start(self, job: Job) -> None:
        run = Run(job, self._services, Bridge(self._loop), self.store, self._tickets[job.id])
        # A daemon, so that a long step of arithmetic cannot hold up the master's exit.
        threading.Thread(target=self._execute, args=[run], name=job.id, daemon=True).start()
        self._runs[job.id] = run

    def _execute(self, run: Run) -> None:
        try:
            run.execute()
            while not self._try_to_record(run) and not self._closing:
                time.sleep(1)
        finally:
            with self._changed:
                del self._runs[run.job.id]
                self._ended(run.job)
            gc.collect()  # a worker's error and its traceback can keep the job's arrays in a cycle

    def _try_to_record(self, run: Run) -> bool:
        try:
            run.record()
        except (OSError, sqlite3.Error) as error:
            cause = self._folder.disk.problem(error) or error
            log.error("cannot record the end of %s: %s", run.job.id, cause)
            return False
        return True

    def _ended(self, job: Job) -> None:
        if job.ended:
            _JOBS.labels(job.state).inc()
        if ticket := self._tickets.pop(job.id, None):
            ticket.close()
        self._changed.notify_all()
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._wake_waiters)

    def _wake_waiters(self) -> None:
        self._some_job_ended.set()
        self._some_job_ended = asyncio.Event()
