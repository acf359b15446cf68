"""One job, from its dataset to its stored model."""

import sqlite3
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from coded_als.api import Dataset, Job, JobOptions, JobSpec, ModelInfo
from coded_als.base.errors import Problem
from coded_als.base.notes import without_users
from coded_als.base.npy import save_arrays
from coded_als.jobs.run import best_metrics, run_job
from coded_als.planning.inputs import Workload
from coded_als.planning.speed import master_slowdown
from coded_als.recommenders.files import to_arrays
from coded_als.recommenders.recommender import Recommender
from coded_als.schema.learning import LEARN_OPTIONS
from coded_als.search.trials import Journal, non_default_options
from coded_als.training.attributes import Table
from common import logs
from common.accounts import Account
from common.bridge import Bridge, Stopped
from common.logs import log
from common.serving.cells import table_with_cells
from master_service.backend import ClusterBackends
from master_service.cluster.faults import OutOfFiles
from master_service.cluster.membership.pool import Pool
from master_service.jobs.admission import Ticket
from master_service.jobs.checkpoints import CheckpointFile
from master_service.jobs.recorder import Recorder
from master_service.jobs.refresh import check_unchanged, dataset_name_of, findings_before, live_name
from master_service.jobs.store import JobStore
from master_service.settings import MasterSettings
from master_service.storage.folder import DataFolder
from master_service.storage.ingest import stored_catalog

# A job that takes the master down with it must not do so for ever.
_MOST_CRASHES = 10


@dataclass(frozen=True)
class Services:
    """What all jobs share."""

    settings: MasterSettings
    folder: DataFolder
    pool: Pool
    memory: Account

    def workload(self, job: Job) -> Workload:
        stored = self.folder.datasets.get(job.spec.dataset)
        workload = Workload.of(stored, job.spec, self.memory.room, master_slowdown())
        return replace(workload, trainings=2) if job.refreshes else workload


def _options_of(spec: JobSpec) -> dict[str, Any]:
    """Return the options that train the job's model again."""
    options = non_default_options(spec.model_dump(include=set(JobOptions.model_fields)))
    if not spec.learn:
        return options
    own = {name: value for name, value in options.items() if name in LEARN_OPTIONS}
    return own | {"learn": spec.learn.model_dump(exclude_none=True)}


def count_crash(job: Job) -> None:
    """Count and log a crash of the master, if the job was left running by an earlier one."""
    if job.state == "running":
        job.crashes += 1
        log.warning(
            "the master died while %s was running (crash %d in it); if nobody killed it, it may "
            "have run out of memory",
            job.id,
            job.crashes,
        )


class Run:
    """Runs one job in the calling thread, and turns whatever goes wrong into its `error`."""

    def __init__(
        self, job: Job, services: Services, bridge: Bridge, store: JobStore, ticket: Ticket
    ) -> None:
        self.job = job
        self._services, self._bridge, self._store = services, bridge, store
        self._folder, self._recorder = services.folder, Recorder(job, store, ticket)
        self._checkpoint = CheckpointFile(
            job, self._folder.checkpoint(job.id), services.settings.checkpoint_seconds
        )

    def stop(self) -> None:
        """Interrupt the job and leave it queued, as for a shutdown. Any thread may call this."""
        self._bridge.stop()

    def cancel(self) -> None:
        """End the job for good. The request is stored, in case of a crash before the job stops."""
        self.job.cancelling = True
        self._bridge.stop()
        with suppress(OSError, sqlite3.OperationalError):  # a full disk must not prevent it
            self._store.mark_cancelling(self.job.id)

    def execute(self) -> None:
        """Run the job. Unless it succeeds, its final state is stored only by `record`."""
        job = self.job
        logs.context.set({"job": job.id})
        count_crash(job)
        job.state, job.phase, job.place, job.waiting_for = "running", None, None, None
        job.seconds.setdefault("queue", (datetime.now(UTC) - job.created).total_seconds())
        try:
            if job.cancelling:
                raise Stopped
            if job.crashes >= _MOST_CRASHES:
                raise Problem(
                    f"the master died {job.crashes} times in this job; give it more memory"
                )
            self._recorder.phase("prepare")
            self._folder.disk.check_room()
            check_unchanged(self.job, self._folder)
            self._train_and_store()
        except Stopped:
            job.state = "cancelled" if job.cancelling else "queued"
        except Exception as error:
            job.state, job.error, job.model = "failed", self._explain(error), None
        job.waiting_for = None
        if job.state in ("queued", "failed"):
            with suppress(OSError):  # an earlier checkpoint, or none, will do
                self._checkpoint.flush()
        log.info("%s", f"failed: {without_users(job.error)}" if job.error else job.state)

    def record(self) -> None:
        """Store how the job ended, and drop the checkpoints that it can no longer resume from."""
        if self.job.state in ("succeeded", "cancelled"):
            self._folder.drop_checkpoints(self.job.id)
        if self.job.state != "succeeded":
            self._save()

    def _train(self, table: Table | None) -> Recommender:
        job, spec, services = self.job, self.job.spec, self._services
        if spec.holdout and spec.name:
            self._recorder.note(
                f"the model {spec.name!r} does not learn from the entries that holdout keeps back"
            )
        name, dataset = spec.dataset_name or "", self._folder.datasets.get(spec.dataset)
        if self._folder.log.pruned().get(name, 0) > dataset.events_until.get(name, 0):
            self._recorder.note(
                f"the earlier events of {name!r} are pruned, and this dataset was not extended by "
                "them; the model has them only if the uploaded file did"
            )
        if job.refreshes:
            for check, reason in dataset.skipped_checks.items() if spec.guard else ():
                self._recorder.note(f"the guard skipped its check {check!r}: {reason}")
            self._recorder.found(findings_before(job, self._folder))
        patience = services.settings.worker_wait_seconds
        return run_job(
            self._folder.datasets.ratings(spec.dataset),
            services.workload(job),
            ClusterBackends(services.pool, self._bridge, self._recorder, patience),
            self._recorder,
            table=table,
            initial=self._folder.models.read(spec.initial_model) if spec.initial_model else None,
            served=self._folder.models.read(job.refreshes.model) if job.refreshes else None,
            journal=Journal(self._folder.journal(job.id)),
            checkpoints=self._checkpoint,
            is_order_only=dataset.reading.ordered,
        )

    def _train_and_store(self) -> None:
        job, models, datasets = self.job, self._folder.models, self._folder.datasets

        def dataset_and_table() -> tuple[Dataset, Table | None]:
            # The record comes first, so that it is no newer than a table that an upload replaces.
            dataset = datasets.get(job.spec.dataset)
            uploaded = stored_catalog(datasets.folder(dataset.id))
            cells = self._folder.log.reader.cells([live_name(job, self._folder)])
            return dataset, table_with_cells(uploaded, cells, dataset.cells_until)

        if job.spec.attributes:
            dataset, table = dataset_and_table()
            model = self._train(table)
        else:  # a table that arrives during the training is still in time
            model, (dataset, table) = self._train(None), dataset_and_table()
            model = replace(model, catalog=table and table[1].for_items(table[0], model.item_ids))
        if dataset.reading.by_time:
            model = replace(model, history_times=datasets.mapped(dataset.id).times)
        catalog = model.catalog
        with models.new_folder() as folder:
            save_arrays(folder, to_arrays(model))
            self._bridge.raise_if_stopped()
            info = ModelInfo(
                id=folder.name,
                job=job.id,
                objective=model.training.options.objective,
                rank=model.training.options.rank,
                users=len(model.user_ids),
                items=len(model.item_ids),
                dataset=job.spec.dataset,
                trained_as=job.spec.name,
                dataset_name=dataset_name_of(job, dataset),
                duplicates=dataset.reading.rule,
                events_until=dataset.events_until,
                cells_until=dataset.cells_until,
                options=job.best or _options_of(job.spec),
                seconds=job.seconds.get("total"),
                metrics=best_metrics(job),
                learning=job.learning,
                comparison=job.comparison,
                columns=catalog.columns.tolist() if catalog else None,
            )
            job.state, job.model = "succeeded", info.id
            with self._folder.renaming():
                models.records.put(info)
                self._move_names(info.id)
                self._save()

    def _move_names(self, model_id: str) -> None:
        spec = self.job.spec
        check_unchanged(self.job, self._folder)
        if spec.name:
            self._folder.models.move_name(spec.name, model_id)
        if spec.dataset_name:
            self._folder.datasets.move_name(spec.dataset_name, spec.dataset)

    def _save(self) -> None:
        self._recorder.clock()
        self.job.phase = None
        self.job.cancelling &= not self.job.ended
        self._store.put(self.job)

    def _explain(self, error: Exception) -> str:
        if problem := error if isinstance(error, Problem) else self._folder.disk.problem(error):
            return str(problem)
        if OutOfFiles.caused(error):
            return str(OutOfFiles())
        if isinstance(error, MemoryError):
            return f"the master ran out of memory ({error}); lower rank, or give it more"
        log.exception("unexpected failure")
        return f"{type(error).__name__} in the master: {error}; its log says more"
