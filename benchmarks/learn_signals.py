"""What each signal earns: `learn` on the validation tasks, without one signal at a time.

The signal offers nothing and has no features, and the rankers are trained anew. Lists that run
short still go on by popularity.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import polars as pl

import coded_als
from benchmarks.harness import Figure, Setup, print_table
from benchmarks.learn import cart_recall
from benchmarks.shops import Task, tasks_of
from coded_als.learning.signals import Log
from coded_als.recommenders.learnt.signals import SIGNALS

_MOST_USERS = 8000


def measure(setup: Setup) -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    rows: list[list[object]] = []
    for name, task in tasks_of(setup, validation=True):
        with patch.object(Log, "signals", _remembered(Log.signals)):
            whole, used = _figures(task)
            changes = [_without(signal, task) if signal.name in used else {} for signal in SIGNALS]
        for what, figure in whole.items():
            cells = [f"{each[what] / figure - 1:+.1%}" if each else "" for each in changes]
            rows.append([name + what, f"{figure:.4f}", *cells])
            print(*rows[-1], flush=True)
    print_table(["", "all", *(f"no {signal.name}" for signal in SIGNALS)], rows)
    yield from ()


def _remembered(make: Callable[..., Any]) -> Callable[..., Any]:
    """The signals' arrays are the same in every run on one task, so they are made once."""
    made: dict[object, Any] = {}

    def signals(log: Log, limits: Any = None, now: float | None = None) -> Any:
        key = None if limits is None else limits.tobytes()
        return made.get(key) or made.setdefault(key, make(log, limits, now))

    return signals


def _without(signal: Any, task: Task) -> dict[str, float]:
    with ExitStack() as stack:
        stack.enter_context(patch.object(signal, "offers", lambda _: ()))
        stack.enter_context(patch.object(signal, "features", lambda _, c: [0 * c.items]))
        return _figures(task)[0]


def _figures(task: Task) -> tuple[dict[str, float], list[str]]:
    """Return the task's figure and any for its carts, and the names of the model's signals."""
    jobs: list[Any] = []
    model = coded_als.learn(task.train, progress=jobs.append, **task.options)
    users = task.test["user"].unique().sort().shuffle(0)[:_MOST_USERS]
    test = task.test.filter(pl.col("user").is_in(users.implode()))
    figures = {"": getattr(model.evaluate(test, task.k, repeats=task.repeats), task.metric)}
    if "basket" in task.test.columns:
        figures[", carts"] = cart_recall(model, task)
    return figures, [signal.name for signal in jobs[-1].learning.signals]
