"""A whole job: any search, the training of its winner, and the model."""

import json
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from functools import partial

from coded_als.api import Dataset, Evaluation, Finding, Job, JobOptions, TuneOptions
from coded_als.data.ratings import Ratings
from coded_als.factorizations import objective_of, trainer_of
from coded_als.guard.validation_model import compare_with_served, setback
from coded_als.planning.inputs import Workload
from coded_als.recommenders.factors import FactorPair
from coded_als.recommenders.recommender import Recommender
from coded_als.schema.metrics import describe_loss
from coded_als.search.trials import Journal
from coded_als.search.tune import search, validation_split
from coded_als.solvers.context import Checkpoints
from coded_als.solvers.prepared import Prepared, prepare
from coded_als.solvers.searching import Result
from coded_als.training.attributes import (
    NoSharedTerms,
    Table,
    columns_meant,
    with_attributes,
    with_new_items,
    with_prior,
)
from coded_als.training.holdouts import training_alone
from coded_als.training.model import (
    adjusted_model,
    build_model,
    matched_factors,
    measured,
    raw_model,
    widened,
    with_popularity,
    with_users_of,
)
from coded_als.training.running import Backends, Record, Training
from coded_als.training.validation import check_times, needing_times, splits_by_date, with_holdout

_PRIOR_WEIGHTS = 0, 1, 3, 10, 30  # how many entries an item's attributes may count as


def check_suited(options: JobOptions, dataset: Dataset, more_columns: Iterable[str] = ()) -> None:
    """Refuse options that need something which the dataset lacks."""
    check_times(options, dataset)
    if options.attributes:
        columns = [*(dataset.item_table.columns if dataset.item_table else ()), *more_columns]
        columns_meant(options.attributes, columns if columns or dataset.item_table else None)


def run_job(
    ratings: Ratings,
    workload: Workload,
    backends: Backends,
    record: Record,
    *,
    table: Table | None = None,
    initial: Recommender | None = None,
    served: Recommender | None = None,
    journal: Journal | None = None,
    checkpoints: Checkpoints | None = None,
    is_order_only: bool = False,
) -> Recommender:
    """Return the model that the record's job asks for, and put its results on the job.

    `initial` is a model to start from. A refresh passes the `served` model, which the new one is
    compared with. With a journal and checkpoints, an interrupted job goes on from where it was.
    `is_order_only` says that the ratings' times are only the order of their rows.
    """
    given = ratings, workload, backends, record, table, served
    if record.job.spec.learn:
        model = _learnt(*given, is_order_only)
    else:
        model = _factors(*given, initial, journal or Journal(None), checkpoints or Checkpoints())
    if (metrics := best_metrics(record.job)) and (
        loss := describe_loss(metrics, metrics, "the model")
    ):
        record.note(f"warning: {loss}")
    return model


def _factors(
    ratings: Ratings,
    workload: Workload,
    backends: Backends,
    record: Record,
    table: Table | None,
    served: Recommender | None,
    initial: Recommender | None,
    journal: Journal,
    checkpoints: Checkpoints,
) -> Recommender:
    job = record.job
    options: JobOptions = job.spec
    if job.spec.tune:
        job.best = None  # a retried job may have one
        record.phase("search")
        training, _, _ = _prepare_training(ratings, workload, options)
        job.best = search(training, backends, record, journal)
        options = JobOptions(**job.best)
        record.phase("prepare")
    training, data, notes = _prepare_training(ratings, workload, options)
    for note in notes:
        record.note(note)
    if (options.next or splits_by_date(options)) and not (options.holdout or job.spec.tune):
        record.note(
            f"next and {'horizon' if options.horizon else 'cutoff'} say what holdout and tune keep "
            "back; this job trains on all"
        )
    start = matched_factors(initial, training.data.ratings, record) if initial else None
    prior_weight = _best_prior_weight(training, table, backends, record) if table else 0
    finish = partial(_with_table, table, prior_weight)
    trainer = trainer_of(options.objective)

    def validation_model(own: Training) -> Recommender:
        return finish(adjusted_model(own, own.run(trainer, backends, initial=start)), own.data)

    _check_refresh(training, served, validation_model, record)
    precision = checkpoints.begin(_checkpoint_key(training))
    if precision:  # a resumed job keeps the precision of its checkpoint
        training = training.under(options.model_copy(update={"precision": precision}))
    trained = training.run(
        trainer,
        backends,
        initial=start,
        progress=record,
        checkpoints=checkpoints,
    )

    model = build_model(training, trained, finish, data)
    job.converged, job.loss, job.metrics = trained.converged, trained.loss, model.training.metrics
    return model


def _learnt(
    ratings: Ratings,
    workload: Workload,
    backends: Backends,
    record: Record,
    table: Table | None,
    served: Recommender | None,
    is_order_only: bool,
) -> Recommender:
    from coded_als.learning.job import learn  # it loads Numba

    job = record.job
    training, data, notes = _prepare_training(ratings, workload, workload.options, in_baskets=True)
    for note in notes:
        record.note(note)
    train = partial(
        learn, table=table, backends=backends, record=record, is_order_only=is_order_only
    )
    _check_refresh(training, served, lambda own: train(own)[0], record)
    model, job.learning = train(training)
    model = measured(widened(model, data), data, has_times=False)
    job.converged, job.loss, job.metrics = True, model.training.loss, model.training.metrics
    return model


def _check_refresh(
    training: Training,
    served: Recommender | None,
    train: Callable[[Training], Recommender],
    record: Record,
) -> None:
    """Compare a refresh with the served model, unless that was done before a restart."""
    job = record.job
    if served and not job.comparison:
        record.phase("check")
        job.comparison = compare_with_served(training, served, train)
        if job.spec.guard and not job.comparison:
            record.note("the guard skipped its check 'model': too few known users have new rows")
        record.phase("prepare")
    if job.comparison and (detail := setback(job.comparison)):
        record.found([Finding(check="model", detail=detail)])


def best_metrics(job: Job) -> Evaluation | None:
    """Return a job's metrics on its holdout, or else those on its own validation split."""
    winner = next((trial.metrics for trial in job.trials if trial.won), None)
    return job.metrics or winner or (job.learning.metrics if job.learning else None)


def _with_table(
    table: Table | None, prior_weight: float, model: FactorPair, data: Prepared
) -> FactorPair:
    """Attach the item table to a model trained on `data`, and apply the option `attributes`."""
    if not table or not model.training.options.attributes:
        return replace(model, catalog=table and table[1].for_items(table[0], model.item_ids))
    model = with_prior(with_attributes(model, table), prior_weight)
    if prior_weight and not model.objective.is_linear:  # the items have moved, so refit the users
        model = with_users_of(model, data)
    return with_new_items(model, table)


def _best_prior_weight(
    training: Training, table: Table, backends: Backends, record: Record
) -> float:
    """Return the best prior weight on a validation split, or 0 unless it wins beyond noise."""
    options, goal = training.workload.options, training.workload.objective.goal
    tune = TuneOptions.model_validate({"goal": goal})
    if not options.attributes or not (found := validation_split(training, tune, record)):
        return 0
    (trial, scorer), results = found, list[Result]()
    trained = raw_model(trial, trial.run(trainer_of(options.objective), backends))
    try:
        model = with_attributes(with_popularity(scorer.ready(trained), options.popularity), table)
    except NoSharedTerms:  # the validation split may have taken what the items had in common
        return 0
    with backends.open(training.workload.with_options(transitions=0)) as backend:
        for entries in _PRIOR_WEIGHTS:
            blended = with_prior(model, entries)
            scores = (
                scorer.by_rating(blended)
                if goal == "rating"
                else scorer.by_ranking(blended, [options.rank], None, backend)[0]
            )
            results.append(Result({"entries": entries}, scores.folds))
    sure = [
        each for each in results if each.score - results[0].score > each.noise_against(results[0])
    ]
    return float(max(sure, key=lambda each: each.score).options["entries"]) if sure else 0


def _prepare_training(
    ratings: Ratings, workload: Workload, options: JobOptions, *, in_baskets: bool = False
) -> tuple[Training, Prepared, list[str]]:
    """Return the training that these options ask for, its split, and notes on the ratings."""
    data, notes = prepare(ratings, objective_of(options), with_times=bool(needing_times(options)))
    data = with_holdout(data, options, in_baskets=in_baskets)
    own = training_alone(data) if options.holdout and splits_by_date(options) else data
    users, items = own.training.shape
    sizes = replace(workload, users=users, items=items, entries=own.ratings.entries)
    return Training(own, sizes).under(options), data, notes


def _checkpoint_key(training: Training) -> str:
    """Return a key for a training's entries, loss and solver. A checkpoint must have the same."""
    selection, workload = training.data.selection, training.workload
    parts = selection.dataset, selection.steps, workload.options.objective, workload.solver
    # Checkpoints of earlier releases lack these options, so the key leaves them out at 0.
    later = "recency", "transitions", "popularity"
    fields = {
        n: value for n, value in asdict(workload.objective).items() if value or n not in later
    }
    return json.dumps([*parts, fields], sort_keys=True)
