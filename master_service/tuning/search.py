"""The whole search: a validation split, each objective's trials, and the winner."""

from collections.abc import Sequence
from typing import Protocol

from coded_als.api import JobSpec, Trial, TuneOptions
from coded_als.internal.objectives import OBJECTIVES
from coded_als.internal.schema.tuning import objectives_for
from master_service.training.prepare import Prepared
from master_service.training.sessions import Sessions
from master_service.tuning.journal import Journal, Result
from master_service.tuning.lab import Lab, Options, Spent, differing
from master_service.tuning.scoring import Scorer
from master_service.tuning.searches import SEARCHES

# Ranking is far noisier than rating, and needs the larger share of entries to be measured on.
_VALIDATION_SHARE = {"ranking": 0.2, "rating": 0.1}
_LEAST_ENTRIES, _LEAST_USERS = 20, 30  # to split at all; and to tell trials apart
# A smaller rank wins if it is within noise of the best, and gives up no more than this share.
_MOST_GIVEN_UP = {"ranking": 0.005, "rating": 0.001}
_HOPELESS = 0.03  # an objective gets no more trials if its first is surely behind by this share
_VAGUE = 0.05  # noise of this share of the score makes a search no better than a guess
# Up to this many entries trials run in float64, so that rounding cannot tip a close comparison.
_FLOAT64_ENTRIES = 250_000
# The first would show trials the validation rows, and the second is already taken out of the data.
_NOT_FOR_TRIALS = ("initial_model", "holdout")
_TOO_LITTLE = "there is too little data to tell trials apart, so the job takes safe options"


class Report(Protocol):
    """Hears how the search goes, to record it on the job."""

    def tried(self, trials: Sequence[Trial]) -> None: ...

    def note(self, text: str) -> None: ...


def search(
    data: Prepared, spec: JobSpec, sessions: Sessions, journal: Journal, report: Report
) -> Options:
    """Return the options to train with. It sees only the training entries of `data`."""
    assert spec.tune
    tune, stated = spec.tune, {k: v for k, v in spec.stated.items() if k not in _NOT_FOR_TRIALS}
    names = objectives_for(tune.goal, spec.stated)
    report.tried([result.trial for result in journal.results.values()])
    lab = _lab(data, stated, tune, spec.seed, sessions, journal, report)
    winner = _winner(lab, names, tune.goal, report) if lab else None
    if winner:
        winner.trial.won = True
        report.tried([result.trial for result in journal.results.values()])
        options = winner.options
    else:
        report.note(_TOO_LITTLE)
        options = _safe(data, names[0], stated)
    final = SEARCHES[OBJECTIVES[options["objective"]]].final_options(options)
    if "precision" not in stated and final.get("precision") == "float64":
        del final["precision"]  # only comparisons needed it
    return differing(final) | spec.stated


def _lab(
    data: Prepared,
    stated: Options,
    tune: TuneOptions,
    seed: int,
    sessions: Sessions,
    journal: Journal,
    report: Report,
) -> Lab | None:
    """Return the lab for a validation split of the training entries, if they have one to give."""
    entries = len(data.values)
    if entries < _LEAST_ENTRIES:
        return None
    relevant_from = None
    if tune.goal == "ranking" and data.workload.is_dense:
        relevant_from = float(data.values.mean(dtype=float))
        report.note("every cell has a value, so trials are measured on the values above the mean")
    validation = data.split(_VALIDATION_SHARE[tune.goal], (seed, 1))
    scorer = Scorer(validation, tune, seed, relevant_from)
    is_small = entries <= _FLOAT64_ENTRIES or data.workload.needs_float64
    precision = {"precision": "float64" if is_small else "float32"}
    if stated.get("precision", "auto") != "auto":
        precision = {}
    return (
        Lab(validation, stated | precision, tune, scorer, sessions, journal, report.tried)
        if scorer.users
        else None
    )


def _winner(lab: Lab, names: list[str], goal: str, report: Report) -> Result | None:
    """Run the trials, and return the best; or the first, if they cannot be told apart."""
    try:
        for name in names:
            moves = SEARCHES[OBJECTIVES[name]]
            first = moves.first_trial(lab, _safe(lab.data, name, lab.stated))
            if name == names[0]:
                lab.run({"objective": name}, is_default=True)
            if first and first.trial.metrics.users < _LEAST_USERS:
                break
            if first and (name == names[0] or not _is_hopeless(first, lab.results)):
                moves.improve(lab, first)
    except Spent:
        report.note(f"the search stopped at its limit, after {len(lab.results)} trials")
    if not lab.results:
        return None
    safe, best_result = lab.results[0], max(lab.results, key=lambda result: result.score)
    noise = max(best_result.noise_against(result) for result in lab.results[:2])
    is_vague = (
        noise > _VAGUE * abs(best_result.score) and best_result.score - safe.score < 2 * noise
    )
    if safe.trial.metrics.users < _LEAST_USERS or is_vague:
        report.note(_TOO_LITTLE)
        return safe
    return _smallest_near(best_result, lab.results, _MOST_GIVEN_UP[goal])


def _is_hopeless(first: Result, results: list[Result]) -> bool:
    """Return whether an objective's first trial is too far behind for its search to catch up."""
    best = max(results, key=lambda result: result.score)
    return best.score - first.score > _HOPELESS * abs(best.score) + 2 * best.noise_against(first)


def _smallest_near(best: Result, results: list[Result], most_given_up: float) -> Result:
    """Return the result of the smallest rank, which serves fastest, among those near the best."""
    near = [
        result
        for result in results
        if best.score - result.score
        <= min(best.noise_against(result), most_given_up * abs(best.score))
    ]
    return min(near, key=lambda result: (result.options["rank"], -result.score))


def _safe(data: Prepared, name: str, stated: Options) -> Options:
    stated = stated | {"objective": name}
    return SEARCHES[OBJECTIVES[name]].safe_options(data, stated) | stated
