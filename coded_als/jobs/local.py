"""`fit`, `tune` and `learn`, which train in the calling process."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import Any

from coded_als._terminal.output import is_watched
from coded_als._terminal.progress import JobDisplay
from coded_als.api import Dataset, Job, JobSpec, Plan, ReadOptions, UploadOptions
from coded_als.base.errors import CodedALSError, Problem, TooLarge, describe_bytes
from coded_als.base.resources import master_memory_budget, threads_allowed
from coded_als.jobs.run import check_suited, run_job
from coded_als.model import Model
from coded_als.planning.inputs import Workload
from coded_als.reading import read_here, read_items_here
from coded_als.remote import located
from coded_als.schema.base import checked, new_id
from coded_als.schema.datasets import warn_of
from coded_als.schema.jobs import JobFailed, split_options
from coded_als.solvers.backend import Backend
from coded_als.solvers.local import LocalBackend
from coded_als.training.attributes import Table
from coded_als.training.running import Record

_Progress = Callable[[Job], None]
_STORED_BY_A_MASTER = (
    "initial_model",
    "name",
    "dataset_name",
    "extends",
    "refreshes",
    "guard",
    "key",
)


def fit(data: object, *, progress: _Progress | None = None, **options: Any) -> Model:
    """Train on the data in this process, on all cores, and return the model.

    It takes what `Client.fit` does, except names, `initial_model` and the options that spread work
    over workers. `progress` is called with each new state of the job. Without it, a terminal or a
    notebook shows a bar. What the reader guessed, merged or skipped comes as warnings.
    """
    job = LocalJob(data, options)
    warn_of(job.dataset)
    return job.run(progress)


def tune(
    data: object,
    *,
    goal: str = "ranking",
    trials: int | None = None,
    seconds: float | None = None,
    k: int = 10,
    progress: _Progress | None = None,
    **options: Any,
) -> Model:
    """Search in this process for the options that suit the data, and return the winner's model.

    It takes what `fit` does, and any `options` stay fixed. The job that `progress` is given has the
    `trials`, and at last the `best` options.
    """
    search = {"goal": goal, "trials": trials, "seconds": seconds, "k": k}
    job = LocalJob(data, options | {"tune": search})
    warn_of(job.dataset)
    return job.run(progress)


def learn(data: object, *, progress: _Progress | None = None, **options: Any) -> Model:
    """Learn in this process what each user will take, from several signals, and return the model.

    It needs no option. `next`, `horizon` or `cutoff` state the question, and `repeats` overrides
    what it finds in the data. `holdout`, `items`, `attributes` and how to read are as for `fit`.
    The job that `progress` is given has at last what was decided and measured, as `learning`.
    """
    job = LocalJob(data, options | {"learn": {}})
    warn_of(job.dataset)
    return job.run(progress)


def option_for_workers(options: Mapping[str, Any]) -> str | None:
    """Return the name of an option that is set and says how to spread the work, or None."""
    asks = {
        "stragglers": options.get("stragglers") is not None,
        "scheme": options.get("scheme", "auto") != "auto",
        "h": options.get("h") is not None,
        "solver": options.get("solver") == "paper",
    }
    return next((name for name, is_given in asks.items() if is_given), None)


def option_for_a_master(options: Mapping[str, Any]) -> str | None:
    """Return the name of an option that is set and refers to what a master stores, or None."""
    return next((name for name in _STORED_BY_A_MASTER if options.get(name)), None)


class LocalJob:
    """A job that has read its data, and is ready to run in this process."""

    def __init__(self, data: object, options: Mapping[str, Any]) -> None:
        name = option_for_a_master(options) or option_for_workers(options)
        if name:
            raise CodedALSError(
                f"{name}={options[name]!r} needs a cluster; leave it out, or use `Client`, for "
                "which `local_cluster` starts a master on this machine"
            )
        uploading, training = split_options(options)
        items, item_options = uploading.pop("items", None), uploading.pop("item_options", None)
        data, uploading = located(data, uploading)
        given = checked(UploadOptions, uploading).model_dump(include=set(ReadOptions.model_fields))
        self._ratings, reading, notes = read_here(data, given)
        self._table: Table | None = None
        table_summary = None
        if items is not None:
            self._table, table_summary = read_items_here(
                items, item_options or {}, self._ratings.item_ids, reading
            )
        self.dataset = Dataset(
            id=new_id("dataset"),
            users=len(self._ratings.user_ids),
            items=len(self._ratings.item_ids),
            entries=self._ratings.entries,
            events=self._ratings.event_count,
            reading=reading,
            notes=notes,
            has_times=self._ratings.times is not None,
            item_table=table_summary,
        )
        spec = checked(JobSpec, training | {"dataset": self.dataset.id})
        check_suited(spec, self.dataset)
        self.job = Job(id=new_id("job"), spec=spec, state="running", seconds={"queue": 0})

    def run(self, progress: _Progress | None) -> Model:
        """Return the job's model, or raise JobFailed."""
        job = self.job
        workload = Workload.of(self.dataset, job.spec, master_memory_budget(), master_slowdown=1)
        with ExitStack() as stack:
            if not progress and is_watched():
                progress = stack.enter_context(JobDisplay())
            record = Record(
                job, lambda _: progress(job.model_copy(deep=True)) if progress else None
            )
            record.phase("prepare")
            try:
                data = run_job(
                    self._ratings,
                    workload,
                    _LocalBackends(record),
                    record,
                    table=self._table,
                    is_order_only=self.dataset.reading.ordered,
                )
            except (Problem, MemoryError) as error:
                cause = f"memory ran out ({error}); lower rank"
                job.state, job.error = "failed", str(error) if isinstance(error, Problem) else cause
            else:
                job.state, job.model = "succeeded", new_id("model")
            record.phase(None)
        if job.error:
            raise JobFailed(job)
        return Model(data)


@dataclass(frozen=True)
class _LocalBackends:
    """The `Backends` of a job in this process. Only Ctrl-C stops it, which needs no polling."""

    record: Record

    def can_hold(self, workload: Workload) -> bool:
        return workload.master_bytes <= workload.master_memory

    def open(self, workload: Workload) -> AbstractContextManager[Backend]:
        if not self.can_hold(workload):
            raise TooLarge(
                f"training takes {describe_bytes(workload.master_bytes)}, and there is room for "
                f"{describe_bytes(workload.master_memory)}; lower rank, or raise "
                "CODED_ALS_MEMORY_BUDGET if the machine has more"
            )
        threads, precision = threads_allowed(), workload.precisions[0]
        self.record.job.plan = Plan(
            scheme="replicated",
            workers=1,
            threshold=1,
            stragglers=0,
            p=1,
            r=1,
            redundancy=1,
            precision=precision,
            master_bytes=workload.master_bytes,
            reason=f"in this process, on {threads} thread{'s' * (threads > 1)}",
        )
        return LocalBackend(precision, threads)

    def raise_if_stopped(self) -> None:
        pass
