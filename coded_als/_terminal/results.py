"""Prints metrics and the results of a search."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from coded_als._terminal.output import print_table, printable
from coded_als.api import Evaluation, Job, Metrics, Trial

# The metrics that mean something for each goal, the main one first; and its baseline's name.
_SHOWN = {"ranking": ["ndcg", "recall", "precision", "map"], "rating": ["rmse", "mae"]}
_BASELINES = {"ranking": "most popular", "rating": "mean rating"}
_SAME_IN_ALL_TRIALS = ("precision", "max_iterations")


def print_evaluation(found: Evaluation) -> None:
    """Print a model's metrics beside the baseline's, and what they were measured on."""
    _print_metrics(found, {"model": found})
    print(
        f"Test rows: {found.rows:,} used, of which {found.seen_rows:,} are also in training; "
        f"{found.unknown_rows:,} left out as unknown."
    )


def print_winner(job: Job) -> None:
    """Print a search's winner beside the defaults of `fit` and the baseline."""
    winner = next((trial for trial in job.trials if trial.won), None)
    if winner:
        rows = {f"winner (trial {winner.number})": winner.metrics}
        if default := next((trial for trial in job.trials if trial.is_default), None):
            rows["defaults of fit"] = default.metrics
        users = winner.metrics.users
        print(f"{len(job.trials)} trials, measured on {users:,} users' held-back entries:")
        _print_metrics(winner.metrics, rows)


def describe_trial(trial: Trial) -> str:
    found = trial.metrics
    name = _SHOWN[found.goal or "ranking"][0]
    varied = (
        f"{key}={value}" for key, value in trial.options.items() if key not in _SAME_IN_ALL_TRIALS
    )
    options = "the defaults of fit" if trial.is_default else " ".join(varied)
    figure = f"{_heading(name, found)} {getattr(found, name):.4f}"
    return f"Trial {trial.number:>2}: {figure} in {trial.seconds:4.1f} s, {options}"


def fit_line(files: list[Path], out: Path, options: Mapping[str, Any]) -> str:
    """Return the command that trains with these options, quoted for a shell."""
    words = ["coded-als", "fit", *(f"./{f}" if str(f).startswith("-") else str(f) for f in files)]
    for name, value in {**options, "out": out}.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif value is not None:
            for each in value if isinstance(value, list) else [value]:
                words += [f"--{flag}", str(each)]
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    """Return a word as a shell takes it, with no control character that a terminal would obey."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = printable(word.replace("\\", "\\\\")).replace("'", "\\'")
    return f"$'{escaped}'"


def _print_metrics(found: Evaluation, models: Mapping[str, Metrics]) -> None:
    # A job stored by the first release does not say which metrics suit it.
    names = _SHOWN.get(found.goal or "", list(Metrics.model_fields))
    rows = {**models, _BASELINES.get(found.goal or "", "baseline"): found.popular}
    figures = (
        [label, *(getattr(metrics, name) for name in names)] for label, metrics in rows.items()
    )
    cells = (
        [f"{cell:.4f}" if isinstance(cell, float) else cell for cell in row] for row in figures
    )
    print_table(["", *(_heading(name, found) for name in names)], cells)


def _heading(name: str, found: Evaluation) -> str:
    return name if name in _SHOWN["rating"] else f"{name}@{found.k}"
