"""Runs a search's trials, and keeps the finished ones so that none is run twice."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, TypeAdapter

from coded_als.api import JobOptions, Trial
from coded_als.base.arrays import Array
from coded_als.base.files import replacing
from coded_als.factorizations import objective_of, trainer_of
from coded_als.search.scoring import Scorer, Scores
from coded_als.solvers.context import Context, Trained
from coded_als.solvers.objective import Objective
from coded_als.solvers.searching import Options, Result, TrialRunner
from coded_als.training.model import raw_model, with_popularity
from coded_als.training.running import Backends, Record, Training

_Result = TypeVar("_Result")
_DEFAULTS = JobOptions().model_dump()


class LimitReached(Exception):
    """The search has used up its trials or its seconds."""


class Finished(BaseModel):
    """A trial as the job shows it, with the scores that a search compares."""

    trial: Trial
    folds: list[float]


class Journal:
    """Finished trials by a key that names them, oldest first. With a path they outlive a crash."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._format = path, TypeAdapter(dict[str, Finished])
        stored = path.read_bytes() if path and path.exists() else b"{}"
        self.finished = self._format.validate_json(stored)

    @property
    def trials(self) -> list[Trial]:
        return [each.trial for each in self.finished.values()]

    def add(self, key: str, finished: Finished) -> None:
        self.finished[key] = finished
        if self._path:
            with replacing(self._path) as file:
                file.write(self._format.dump_json(self.finished))


class Trials(TrialRunner):
    """Runs a job's trials on the job's backends, and reports them to its record."""

    def __init__(
        self,
        training: Training,
        stated: Options,
        scorer: Scorer,
        backends: Backends,
        record: Record,
        journal: Journal,
    ) -> None:
        super().__init__(training.data, stated)
        # A search with `next` may go on without it, and then scores the same options anew.
        self._key_suffix = ["next"] if training.workload.options.next else []
        self._training, self._scorer, self._backends = training, scorer, backends
        self._record, self._journal = record, journal
        self._shown: list[Trial] = []  # the job's `Trial` for each of `results`

    def trial_of(self, result: Result) -> Trial:
        return self._shown[self.results.index(result)]

    def objective(self, options: Options) -> Objective:
        return objective_of(JobOptions(**options))

    def train(self, options: Options, trainer: Callable[[Context[Any]], _Result]) -> _Result | None:
        training = self._training.under(JobOptions(**options))
        if self._backends.can_hold(training.factored):
            return training.run(trainer, self._backends)
        rank = training.workload.options.rank
        self._record.note(f"trials of rank {rank} are left out: they do not fit in memory")
        return None

    def score(
        self,
        options: Options,
        trained: Trained,
        ranks: Sequence[int],
        weights: Array | None = None,
        popularities: Sequence[float] = (),
    ) -> list[Scores]:
        # With weights, `trained` is a whole decomposition: of its own rank, with no spectral power.
        uncut = (
            {} if weights is None else {"spectral_power": 0, "rank": len(trained.factors.items[0])}
        )
        training = self._training.under(JobOptions(**options | uncut))
        model = self._scorer.ready(raw_model(training, trained))
        if self._scorer.tune.goal == "rating":
            return [self._scorer.by_rating(model)]
        workload = self._training.under(JobOptions(**options | {"transitions": 0})).workload
        with self._backends.open(workload) as backend:
            model = with_popularity(model, workload.options.popularity)
            return self._scorer.by_ranking(model, ranks, weights, backend, popularities)

    def run(
        self,
        options: Options,
        measure: Callable[[Options], Scores | None] | None = None,
        cut_from: int | None = None,
        *,
        is_default: bool = False,
    ) -> Result | None:
        options = non_default_options(options | self.stated)
        key = json.dumps([options, cut_from, *self._key_suffix], sort_keys=True)
        if key not in self._journal.finished:
            self._add(key, options, measure or self._train_and_score, cut_from, is_default)
        finished = self._journal.finished.get(key)
        if not finished:
            return None
        result = Result(finished.trial.options, finished.folds)
        if finished.trial not in self._shown:
            self.results.append(result)
            self._shown.append(finished.trial)
        return result

    def _train_and_score(self, options: Options) -> Scores | None:
        trained = self.train(options, trainer_of(options["objective"]))
        return self.score(options, trained, [options["rank"]])[0] if trained else None

    def _add(
        self,
        key: str,
        options: Options,
        measure: Callable[[Options], Scores | None],
        cut_from: int | None,
        is_default: bool,
    ) -> None:
        """Train and score these options, and add the trial to the journal."""
        earlier, tune = self._journal.trials, self._scorer.tune
        is_late = tune.seconds and sum(each.seconds for each in earlier) >= tune.seconds
        if is_late or len(earlier) == tune.trials:
            raise LimitReached
        self._backends.raise_if_stopped()
        started, scores = time.monotonic(), measure(options)
        if not scores:
            return
        trial = Trial(
            number=len(earlier) + 1,
            options=options,
            metrics=scores.metrics,
            seconds=round(time.monotonic() - started, 4),
            cut_from=cut_from,
            is_default=is_default,
        )
        self._journal.add(key, Finished(trial=trial, folds=scores.folds))
        self._record.tried([*earlier, trial])


def non_default_options(options: Mapping[str, Any]) -> Options:
    """Return the objective, the rank, and the options that differ from the defaults."""
    whole = _DEFAULTS | dict(options)
    return {
        name: value
        for name, value in whole.items()
        if name in ("objective", "rank") or value != _DEFAULTS[name]
    }
