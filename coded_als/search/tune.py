"""The whole search: a validation split, each objective's trials, and the winner."""

from dataclasses import replace
from functools import partial

import numpy as np

from coded_als.api import JobOptions, TuneOptions
from coded_als.factorizations import FAMILIES, search_of
from coded_als.factorizations.full.sizes import WINDOW
from coded_als.schema.jobs import objectives_for
from coded_als.search.scoring import Scorer
from coded_als.search.trials import Journal, LimitReached, Trials, non_default_options
from coded_als.solvers.prepared import Prepared
from coded_als.solvers.searching import Options, Result
from coded_als.training.running import Backends, Record, Training
from coded_als.training.validation import for_trials, queries, splits_by_date

_LEAST_ENTRIES = 20  # fewer are not split at all
_LEAST_USERS = 30  # fewer cannot tell trials apart
# The next three are fractions of the best score, and were chosen on MovieLens and Gowalla.
# A smaller rank wins if it is within noise of the best, and gives up no more than this.
_MOST_GIVEN_UP = {"ranking": 0.005, "rating": 0.001}
_HOPELESS = 0.03  # an objective gets no more trials if its first is surely this far behind
_VAGUE = 0.05  # this much noise makes a search no better than a guess
# Up to this many entries trials run in float64, so that rounding cannot tip a close comparison.
_FLOAT64_ENTRIES = 250_000
# An initial model may have seen the validation rows, the next five say how trials are measured,
# and attributes apply only to the final model.
_NOT_FOR_TRIALS = ("initial_model", "holdout", "next", "cutoff", "horizon", "repeats", "attributes")
_SURE = 2  # a search uses the entries' order only if that gains this many standard errors
_HAS_TIMES = "the data has times; to recommend what each user takes next, tune with --next 1"
_TOO_LITTLE = "there is too little data to tell trials apart, so the job takes safe options"


def search(training: Training, backends: Backends, record: Record, journal: Journal) -> Options:
    """Return the options to train the record's job with. It sees only the training entries."""
    spec = record.job.spec
    assert spec.tune
    tune, stated = spec.tune, {k: v for k, v in spec.stated.items() if k not in _NOT_FOR_TRIALS}
    names = objectives_for(tune.goal, spec.stated)
    stated |= _unsearched(names, record)
    record.tried(journal.trials)
    new_runner = partial(
        _runner, stated=stated, tune=tune, backends=backends, record=record, journal=journal
    )
    runner = new_runner(training)
    try:
        if runner and spec.next and tune.goal == "ranking":
            runner = _search_order(runner, names, record) or new_runner(_without_next(training))
        elif (
            training.data.ratings.times is not None
            and tune.goal == "ranking"
            and not splits_by_date(spec)
        ):
            record.note(_HAS_TIMES)
        if runner and not runner.results:
            _search_families(runner, names)
    except LimitReached:
        record.note(f"the search stopped at its limit, after {len(journal.trials)} trials")
    winner = _winner(runner, tune.goal, record) if runner else None
    if runner and winner:
        runner.trial_of(winner).won = True
        record.tried(journal.trials)
        options = winner.options
    else:
        record.note(_TOO_LITTLE)
        options = _safe_options(training.data, names[0], stated)
    final = search_of(options["objective"]).final_options(options)
    if "precision" not in stated and final.get("precision") == "float64":
        del final["precision"]  # only comparisons needed it
    return non_default_options(final) | spec.stated


def _unsearched(families: list[str], record: Record) -> Options:
    """Return the defaults of the options that the job's client rules out, and note which."""
    searched = {option for name in families for option in FAMILIES[name].searched}
    options = [option for option in record.job.unsearched if option in searched]
    for option in options:
        record.note(
            f"{option} is not searched, since this client may be too old to open such a model; "
            "upgrade coded-als"
        )
    return JobOptions().model_dump(include=set(options))


def _runner(
    training: Training,
    stated: Options,
    tune: TuneOptions,
    backends: Backends,
    record: Record,
    journal: Journal,
) -> Trials | None:
    """Return the runner of trials on a validation split, or None if there is too little data."""
    entries, found = len(training.data.values), validation_split(training, tune, record)
    if not found:
        return None
    entries *= 2 * WINDOW if training.workload.options.next else 1  # with its transitions
    is_small = entries <= _FLOAT64_ENTRIES or training.workload.needs_float64
    precision = {"precision": "float64" if is_small else "float32"}
    if stated.get("precision", "auto") != "auto":
        precision = {}
    training, scorer = found
    return Trials(training, stated | precision, scorer, backends, record, journal)


def validation_split(
    training: Training, tune: TuneOptions, record: Record
) -> tuple[Training, Scorer] | None:
    """Return a training without some entries, and a scorer on those; None if there are too few."""
    data, options = training.data, training.workload.options
    if len(data.values) < _LEAST_ENTRIES or (
        options.next and np.diff(data.events.cells.indptr).max() < 2
    ):
        return None
    relevant_from = None
    if tune.goal == "ranking" and data.has_all_cells:
        relevant_from = float(data.values.mean(dtype=float))
        record.note("every cell has a value, so trials are measured on the values above the mean")
    split = for_trials(data, options, tune.goal)
    is_asked = options.next and not splits_by_date(options) and tune.goal == "ranking"
    asked = queries(data, split, options) if is_asked else None
    scorer = Scorer(split, tune, options, relevant_from, asked)
    return (replace(training, data=split), scorer) if scorer.users else None


def _without_next(training: Training) -> Training:
    return training.under(training.workload.options.model_copy(update={"next": None}))


def _search_order(runner: Trials, names: list[str], record: Record) -> Trials | None:
    """Search the options that use the entries' order, and return the runner; None if it is no use.

    The caller then searches without `next`, which measures on more entries and so chooses better.
    """
    family = search_of(names[0])(runner)
    first = family.first_trial(_safe_options(runner.data, names[0], runner.stated))
    if not first or runner.trial_of(first).metrics.users < _LEAST_USERS:
        return runner
    ordered, control = family.first_in_order(first)
    is_order_stated = "recency" in runner.stated or runner.stated.get("transitions")
    is_no_better = ordered.score - control.score <= _SURE * ordered.noise_against(control)
    if is_no_better and not is_order_stated:
        record.note(
            "the order of the entries does not tell what comes next, so the later trials are those "
            "of a search without next"
        )
        return None
    runner.run({"objective": names[0]}, is_default=True)
    family.improve_in_order(ordered)
    return runner


def _search_families(runner: Trials, names: list[str]) -> None:
    """Run each family's search. Also try the defaults of `fit`, to show what the search gained."""
    for name in names:
        family = search_of(name)(runner)
        first = family.first_trial(_safe_options(runner.data, name, runner.stated))
        if name == names[0]:
            runner.run({"objective": name}, is_default=True)
        if first and runner.trial_of(first).metrics.users < _LEAST_USERS:
            break
        if first and (name == names[0] or not _is_hopeless(first, runner.results)):
            family.improve(first)


def _winner(runner: Trials, goal: str, record: Record) -> Result | None:
    """Return the smallest model near the best; or the first trial, if noise hides the best."""
    if not runner.results:
        return None
    safe, best_result = runner.results[0], max(runner.results, key=lambda result: result.score)
    noise = max(best_result.noise_against(result) for result in runner.results[:2])
    is_vague = (
        noise > _VAGUE * abs(best_result.score) and best_result.score - safe.score < 2 * noise
    )
    if runner.trial_of(safe).metrics.users < _LEAST_USERS or is_vague:
        record.note(_TOO_LITTLE)
        return safe
    return _smallest_near(best_result, runner.results, _MOST_GIVEN_UP[goal])


def _is_hopeless(first: Result, results: list[Result]) -> bool:
    """Return whether an objective's first trial is too far behind for its search to catch up."""
    best = max(results, key=lambda result: result.score)
    return best.score - first.score > _HOPELESS * abs(best.score) + 2 * best.noise_against(first)


def _smallest_near(best: Result, results: list[Result], most_given_up: float) -> Result:
    """Return the result of the smallest rank, which serves fastest, among those near the best.

    Ties go to the highest spectral power. It gives least weight to the last factors, which are the
    slowest to converge.
    """
    near = [
        result
        for result in results
        if best.score - result.score
        <= min(best.noise_against(result), most_given_up * abs(best.score))
    ]
    return min(
        near, key=lambda r: (r.options["rank"], -r.options.get("spectral_power", 0), -r.score)
    )


def _safe_options(data: Prepared, name: str, stated: Options) -> Options:
    stated = stated | {"objective": name}
    return search_of(name).safe_options(data, stated) | stated
