"""One job, from its dataset to its stored model."""

from datetime import UTC, datetime

from coded_als.api import ModelInfo
from common.errors import Problem
from common.service import log
from master_service.cluster.team import Stopped, Team
from master_service.datasets.ratings import Ratings
from master_service.jobs.recorder import Recorder
from master_service.jobs.store import JobStore
from master_service.planning.inputs import Workload
from master_service.storage.folder import DataFolder
from master_service.storage.models import MODEL_FILE
from master_service.training.context import Context
from master_service.training.trainer import train


class Run:
    def __init__(self, recorder: Recorder, team: Team, folder: DataFolder, store: JobStore) -> None:
        self.job = recorder.job
        self._recorder, self._team, self._folder, self._store = recorder, team, folder, store
        self._cancelled = False

    def stop(self, *, cancel: bool) -> None:
        """From any thread. A job that is stopped but not cancelled runs again at the next start."""
        self._cancelled |= cancel
        self._team.stop()

    def execute(self) -> None:
        job = self.job
        job.state = "running"
        job.seconds.setdefault("queue", (datetime.now(UTC) - job.created).total_seconds())
        try:
            self._train_and_store()
        except Stopped:
            if self._cancelled:
                job.state = "cancelled"
                self._end()
        except Exception as error:
            job.state, job.error, job.model = "failed", _explain(error), None
            self._end()
        finally:
            self._team.disband()
        log.info("%s %s", job.id, job.error or job.state)

    def _train_and_store(self) -> None:
        job, models = self.job, self._folder.models
        ratings = Ratings.load(self._folder.datasets.folder(job.spec.dataset))
        initial = models.load(job.spec.initial_model) if job.spec.initial_model else None
        workload = Workload.of(self._folder.datasets.records.get(job.spec.dataset), job.spec)
        context = Context(workload, self._team, self._recorder)
        model, converged = train(ratings, initial._parts if initial else None, context)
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
            job.state, job.model = "succeeded", info.id
            job.loss, job.metrics, job.converged = (
                model.training.loss,
                model.training.metrics,
                converged,
            )
            with self._store.database.transaction():
                models.records.put(info)
                self._end()

    def _end(self) -> None:
        self._recorder.clock()
        self.job.phase = None
        self._store.put(self.job)


def _explain(error: Exception) -> str:
    if isinstance(error, Problem):
        return str(error)
    if isinstance(error, MemoryError):
        return f"the master ran out of memory: {error}"
    log.exception("a job failed unexpectedly")
    return f"{type(error).__name__} in the master: {error}; its log says more"
