"""The steps of `learn`: decide, learn the ranker on folds, and make the signals from all events."""

from dataclasses import replace

import numpy as np

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.evaluation.metrics import TestRows, evaluate
from coded_als.learning.decisions import timelines_and_traits
from coded_als.learning.examples import Examples, cart_batches, list_batches
from coded_als.learning.folds import Goal, Queries, folds_of
from coded_als.learning.ranker import (
    TrainedRanker,
    is_for_validation,
    train_ranker,
    untrained_ranker,
)
from coded_als.learning.signals import Log
from coded_als.recommenders.learnt import Learnt
from coded_als.recommenders.learnt.histories import spans
from coded_als.recommenders.learnt.traits import Traits
from coded_als.schema.learning import Learning, SignalGain
from coded_als.schema.metrics import Evaluation
from coded_als.schema.options import JobOptions, duration_of
from coded_als.training.attributes import Table
from coded_als.training.running import Backends, Record, Training
from coded_als.training.validation import splits_by_date

_MOST_MEASURED = 2000  # users, for the figures beside the baselines
_K = 10


def learn(
    training: Training, table: Table | None, backends: Backends, record: Record, is_order_only: bool
) -> tuple[Learnt, Learning]:
    """Return a model of the training's events, and the report on it."""
    data, options, asked = training.data, training.workload.options, record.job.spec.learn
    if isinstance(data.training, np.ndarray):
        raise Problem(
            "learn needs events, and this matrix has a value in every cell; use fit or tune"
        )
    timelines, times, traits = timelines_and_traits(
        data.events,
        data.ratings.scratch,
        is_order_only=is_order_only,
        repeats=asked.repeats if asked else None,
        has_attributes=bool(options.attributes),
    )
    training = training.under(options.model_copy(update={"repeats": traits.repeats}))
    log, goal = Log(training, timelines, times, traits, table, backends), _goal(options, traits)
    lists, carts, check = Examples(), Examples(), backends.raise_if_stopped
    newest: tuple[Learnt, Queries] | None = None
    record.phase("signals")
    for fold in folds_of(timelines, traits, goal, options.seed):
        model = log.signals(fold.limits, fold.now)
        lists.add(list_batches(model, timelines, fold.queries, options.seed), check)
        carts.add(cart_batches(model, timelines, fold.carts, options.seed), check)
        newest = newest or (model, _to_measure(fold.queries, log, fold.limits))
    record.phase("ranker")
    trained = train_ranker(lists, options.seed, check) if lists.users else None
    for_carts = train_ranker(carts, options.seed, check).ranker.packed() if carts.users else None
    queries, metrics = len(lists.users), None
    if trained and newest:
        metrics = _measured(
            replace(newest[0], ranker_weights=trained.ranker.packed()), newest[1], log
        )
    del lists, carts, newest
    record.phase("signals")
    model = log.signals()
    trained = trained or untrained_ranker(model)
    model = replace(model, ranker_weights=trained.ranker.packed(), cart_ranker_weights=for_carts)
    return model, _report(traits, goal, options, trained, queries, metrics)


def _goal(options: JobOptions, traits: Traits) -> Goal:
    is_period = traits.has_clock and (splits_by_date(options) or not options.next)
    return Goal(options.next, duration_of(options.horizon) if options.horizon else None, is_period)


def _to_measure(queries: Queries, log: Log, limits: Array) -> Queries:
    """Return the validation users' queries whose history is just what the fold's model has."""
    is_first = log.timelines.times[queries.ends - 1] <= limits[queries.users]
    return queries.take(is_first & is_for_validation(queries.users)).take(slice(_MOST_MEASURED))


def _measured(model: Learnt, queries: Queries, log: Log) -> Evaluation | None:
    events, starts = spans(queries.ends, queries.stops)
    pairs = np.unique([queries.users.repeat(np.diff(starts)), log.timelines.items[events]], axis=1)
    rows = TestRows(model, pairs[0], pairs[1], np.ones(pairs.shape[1]), None, model.repeats)
    return evaluate(model, [rows], _K) if len(rows.ranked_users) else None


def _report(
    traits: Traits,
    goal: Goal,
    options: JobOptions,
    trained: TrainedRanker,
    queries: int,
    metrics: Evaluation | None,
) -> Learning:
    what = "basket" if traits.has_baskets else "item"
    question = (
        f"each user's next {what}"
        if (goal.baskets or 1) == 1
        else f"each user's next {goal.baskets} {what}s"
    )
    if not traits.has_order:
        question = "the other items that each user takes"
    elif goal.is_period and not goal.baskets:
        question = f"what each user takes in the next {options.horizon or 'twentieth of the log'}"
    return Learning(
        order=traits.has_order,
        baskets=traits.has_baskets,
        repeats=traits.repeats,
        question=question,
        queries=queries,
        rule=trained.rule if trained.is_rule else None,
        signals=[SignalGain(name=name, gain=gain) for name, gain in trained.gains.items()],
        metrics=metrics,
    )
