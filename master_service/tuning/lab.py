"""Runs a search's trials, and offers the moves that searches are made of."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from coded_als.api import JobOptions, Trial, TuneOptions
from coded_als.internal.objectives.full import Full
from master_service.training.context import Context, Trained
from master_service.training.model import as_trained
from master_service.training.prepare import Prepared
from master_service.training.sessions import Sessions
from master_service.training.trainers import train
from master_service.training.trainers.full import Decomposition, decompose
from master_service.tuning.journal import Journal, Result
from master_service.tuning.scoring import Scorer

Options = dict[str, Any]
_DEFAULTS = JobOptions().model_dump()


class Spent(Exception):
    """The search has used up its trials or its seconds."""


class Lab:
    """Trains and scores options on one validation split. The `stated` ones override any others."""

    def __init__(
        self,
        data: Prepared,
        stated: Options,
        tune: TuneOptions,
        scorer: Scorer,
        sessions: Sessions,
        journal: Journal,
        report: Callable[[Sequence[Trial]], None],
    ) -> None:
        self.data, self.stated, self.results = data, stated, list[Result]()
        self._tune, self._scorer, self._sessions = tune, scorer, sessions
        self._journal, self._report = journal, report
        self._decomposition: tuple[Options, Decomposition] | None = None

    def run(
        self, options: Options, *, within: int | None = None, is_default: bool = False
    ) -> Result | None:
        """Return the result of a trial, or None if the cluster cannot hold it.

        With `within`, a model of `full` is cut from a decomposition of that rank, which the next
        trials can share.
        """
        options = differing(options | self.stated)
        key = json.dumps([options, within], sort_keys=True)
        result = self._journal.results.get(key) or self._measured(key, options, within, is_default)
        if result and result not in self.results:
            self.results.append(result)
        return result

    def climb(
        self,
        start: Result,
        name: str,
        ladder: Sequence[Any],
        run: Callable[[Options], Result | None],
    ) -> Result:
        """Move one option up its ladder, or else down, while that helps. Return the best result."""
        if name in self.stated or not ladder:
            return start
        now = start.options.get(name, _DEFAULTS[name])
        for rungs in ([r for r in ladder if r > now], [r for r in reversed(ladder) if r < now]):
            best = start
            for rung in rungs:
                result = run(best.options | {name: rung})
                if not result or result.score <= best.score:
                    break
                best = result
            if best is not start:
                return best
        return start

    def _measured(
        self, key: str, options: Options, within: int | None, is_default: bool
    ) -> Result | None:
        finished = [result.trial for result in self._journal.results.values()]
        is_late = (
            self._tune.seconds and sum(each.seconds for each in finished) >= self._tune.seconds
        )
        if is_late or len(finished) == self._tune.trials:
            raise Spent
        started, data = time.monotonic(), self.data.under(JobOptions(**options))
        trained = self._trained(data, options, within)
        if not trained:
            return None
        metrics, folds = self._scorer.measure(as_trained(data, trained))
        seconds = round(time.monotonic() - started, 4)
        trial = Trial(
            number=len(finished) + 1,
            options=options,
            metrics=metrics,
            seconds=seconds,
            is_default=is_default,
        )
        result = Result(trial=trial, folds=folds)
        self._journal.add(key, result)
        self._report([*finished, trial])
        return result

    def _trained(self, data: Prepared, options: Options, within: int | None) -> Trained | None:
        objective = data.workload.objective
        if not within or not isinstance(objective, Full):
            return self._sessions.trial(data, train)
        whole = options | {"rank": max(within, objective.rank), "spectral_power": 0}
        if not self._decomposition or self._decomposition[0] != whole:
            self._decomposition = None  # its memory is needed for the next
            found = self._sessions.trial(data.under(JobOptions(**whole)), _decompose)
            self._decomposition = (whole, found) if found else None
        self._sessions.raise_if_stopped()
        return self._decomposition[1].cut(objective) if self._decomposition else None


def differing(options: Mapping[str, Any]) -> Options:
    """Return the objective, the rank, and the options that differ from the defaults."""
    whole = _DEFAULTS | dict(options)
    return {
        name: value
        for name, value in whole.items()
        if name in ("objective", "rank") or value != _DEFAULTS[name]
    }


def _decompose(context: Context) -> Decomposition:
    objective = context.data.workload.objective
    assert isinstance(objective, Full)
    return decompose(objective, context)
