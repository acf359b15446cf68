"""A whole job: any search, the training of its winner, and the model."""

import json
from dataclasses import asdict, replace

from coded_als.api import Dataset, Finding, JobOptions
from coded_als.base.errors import Problem
from coded_als.data.ratings import Ratings
from coded_als.fitting.model import build_model, matched_factors
from coded_als.fitting.rehearsal import rehearse, setback
from coded_als.fitting.running import Backends, Record, Training
from coded_als.fitting.search import search
from coded_als.fitting.trials import Journal
from coded_als.models import objective_of, trainer_of
from coded_als.planning.inputs import Workload
from coded_als.serving.model_data import ModelData
from coded_als.training.context import Checkpoints
from coded_als.training.prepared import prepare


def check_split(options: JobOptions, dataset: Dataset) -> None:
    if options.split == "latest" and not dataset.has_times:
        raise Problem(
            "split=latest needs each entry's time, and the data has none; give it again with time "
            "set to its column of times, or use split=random"
        )


def run_job(
    ratings: Ratings,
    workload: Workload,
    backends: Backends,
    record: Record,
    *,
    initial: ModelData | None = None,
    served: ModelData | None = None,
    journal: Journal | None = None,
    checkpoints: Checkpoints | None = None,
) -> ModelData:
    """Return the model that the record's job asks for, and put its results on the job.

    With a journal and checkpoints, a job that was interrupted goes on from where it was. A
    refresh gives the model that is `served`, to be checked against.
    """
    job, checkpoints = record.job, checkpoints or Checkpoints()
    options: JobOptions = job.spec
    if job.spec.tune:
        job.best = None  # a retried job may have one
        record.phase("search")
        training, _ = _training(ratings, workload, options)
        job.best = search(training, backends, record, journal or Journal(None))
        options = JobOptions(**job.best)
        record.phase("prepare")
    training, notes = _training(ratings, workload, options)
    for note in notes:
        record.note(note)
    start = matched_factors(initial, ratings, record) if initial else None
    if served and not job.comparison:
        record.phase("check")
        job.comparison = rehearse(training, backends, served, start)
        record.phase("prepare")
    if job.comparison and (detail := setback(job.comparison)):
        record.found([Finding(check="model", detail=detail)])
    precision = checkpoints.begin(_problem(training))
    if precision:
        training = training.under(options.model_copy(update={"precision": precision}))
    trained = training.run(
        trainer_of(options.objective),
        backends,
        initial=start,
        progress=record,
        checkpoints=checkpoints,
    )
    model = build_model(training, trained)
    job.converged, job.loss, job.metrics = trained.converged, trained.loss, model.training.metrics
    return model


def _training(
    ratings: Ratings, workload: Workload, options: JobOptions
) -> tuple[Training, list[str]]:
    """Return the training that these options ask for, and notes on how it takes the ratings."""
    data, notes = prepare(ratings, objective_of(options))
    if options.holdout:
        data = data.split(options.holdout, options.seed, options.split)
    return Training(data, replace(workload, entries=data.ratings.entries)).under(options), notes


def _problem(training: Training) -> str:
    """Return a name for what a training minimises and how, which its checkpoints must share."""
    selection, workload = training.data.selection, training.workload
    parts = selection.dataset, selection.steps, workload.options.objective, workload.solver
    return json.dumps([*parts, asdict(workload.objective)], sort_keys=True)
