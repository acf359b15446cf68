"""One job, from its dataset to its stored model."""

import sqlite3
from contextlib import suppress
from datetime import UTC, datetime

from coded_als.api import ModelInfo
from common import logs
from common.errors import Problem
from common.logs import log
from master_service.cluster.team import Stopped, Team
from master_service.datasets.ratings import Ratings
from master_service.jobs.checkpoints import Checkpoint
from master_service.jobs.recorder import Recorder
from master_service.jobs.store import JobStore
from master_service.planning.inputs import Workload
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder
from master_service.storage.models import MODEL_FILE
from master_service.training.context import Context
from master_service.training.trainer import train

# A job that takes the master down with it must not do so for ever.
_MOST_CRASHES = 10


class Run:
    def __init__(
        self,
        recorder: Recorder,
        team: Team,
        folder: DataFolder,
        store: JobStore,
        settings: MasterSettings,
    ) -> None:
        self.job = recorder.job
        self._recorder, self._team, self._folder, self._store = recorder, team, folder, store
        self._memory = settings.memory_budget
        self._checkpoint = Checkpoint(folder.checkpoint(self.job.id), settings.checkpoint_seconds)

    def stop(self) -> None:
        """From any thread. The job goes on at the master's next start."""
        self._team.stop()

    def cancel(self) -> None:
        """From any thread. It is written down, since a long step of arithmetic ends first."""
        self.job.cancelling = True
        self._team.stop()
        with suppress(OSError, sqlite3.OperationalError):  # a full disk must not prevent it
            self._store.mark_cancelling(self.job.id)

    def execute(self) -> None:
        """Leaves `job` in its final state, which `record` must still write unless it succeeded."""
        job = self.job
        logs.context.set({"job": job.id})
        job.crashes += job.state == "running"
        job.state, job.phase = "running", None
        job.seconds.setdefault("queue", (datetime.now(UTC) - job.created).total_seconds())
        try:
            if job.cancelling:
                raise Stopped
            if job.crashes >= _MOST_CRASHES:
                raise Problem(
                    f"the master died {job.crashes} times in this job; give it more memory"
                )
            self._recorder.phase("prepare")
            self._train_and_store()
        except Stopped:
            job.state = "cancelled" if job.cancelling else "queued"
        except Exception as error:
            job.state, job.error, job.model = "failed", self._explain(error), None
        finally:
            self._team.disband()
        if job.state in ("queued", "failed"):
            with suppress(OSError):  # an earlier checkpoint, or none, will do
                self._checkpoint.flush()
        log.info("%s", f"failed: {job.error}" if job.error else job.state)

    def record(self) -> None:
        if self.job.state in ("succeeded", "cancelled"):
            self._folder.checkpoint(self.job.id).unlink(missing_ok=True)
        if self.job.state != "succeeded":
            self._save()

    def _train_and_store(self) -> None:
        job, models, datasets = self.job, self._folder.models, self._folder.datasets
        ratings = Ratings.load(datasets.folder(job.spec.dataset))
        initial = models.load(job.spec.initial_model)._parts if job.spec.initial_model else None
        workload = Workload.of(datasets.records.get(job.spec.dataset), job.spec, self._memory)
        if job.rounds and job.plan:  # resumed: the checkpoint is in the plan's precision
            workload = workload.wishing(precision=job.plan.precision)
        model, converged = train(
            ratings, initial, Context(workload, self._team, self._recorder, self._checkpoint)
        )
        with models.new_folder() as folder:
            model.save(folder / MODEL_FILE)
            self._team.check()
            info = ModelInfo(
                id=folder.name,
                job=job.id,
                objective=job.spec.objective,
                rank=job.spec.rank,
                users=len(model.user_ids),
                items=len(model.item_ids),
            )
            job.state, job.model, job.converged = "succeeded", info.id, converged
            job.loss, job.metrics = model.training.loss, model.training.metrics
            with self._store.database.transaction():
                models.records.put(info)
                self._save()

    def _save(self) -> None:
        self._recorder.clock()
        self.job.phase = None
        self.job.cancelling &= not self.job.ended
        self._store.put(self.job)

    def _explain(self, error: Exception) -> str:
        if problem := error if isinstance(error, Problem) else self._folder.disk.problem(error):
            return str(problem)
        if isinstance(error, MemoryError):
            return f"the master ran out of memory ({error}); lower rank, or give it more"
        log.exception("unexpected failure")
        return f"{type(error).__name__} in the master: {error}; its log says more"
