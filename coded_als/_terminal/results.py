"""Prints metrics and the results of a search."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from coded_als._terminal.output import counted, print_table, printable
from coded_als.api import Comparison, Evaluation, Job, Learning, Metrics, Trial
from coded_als.remote import is_remote, without_password
from coded_als.schema.metrics import baseline_label, best_baseline, describe_loss

# The metrics that mean something for each goal, the main one first.
_SHOWN = {"ranking": ["ndcg", "recall", "precision", "map"], "rating": ["rmse", "mae"]}
_SAME_IN_ALL_TRIALS = ("precision", "max_iterations")
_FEW_USERS = 30


def print_evaluation(found: Evaluation) -> None:
    """Print a model's metrics beside the baselines', and what they were measured on."""
    _print_metrics(found, {"model": found})
    print(
        f"Test rows: {found.rows:,} used, of which {found.seen_rows:,} repeat a training pair; "
        f"{found.unknown_rows:,} left out as unknown."
    )
    if found.goal == "ranking" and not found.repeats and found.seen_rows > found.rows / 10:
        print("Items that a user had before were not counted; --repeats counts them.")
    if found.interval:
        name, (low, high) = _SHOWN[found.goal or "ranking"][0], found.interval
        covered = f" The lists cover {found.coverage:.1%} of the items." if found.coverage else ""
        print(f"With 95% confidence, {_heading(name, found)} is {low:.4f} to {high:.4f}.{covered}")
    _print_loss(found, found, "The model")


def print_comparison(found: Comparison, first: str, second: str) -> None:
    """Print two models' metrics, and whether one is surely the better."""
    names = _SHOWN["rating"] * (found.metric == "rmse") + _SHOWN["ranking"][:2]

    def figures(metrics: Metrics) -> list[str | None]:
        return [None if (x := getattr(metrics, name)) is None else f"{x:.4f}" for name in names]

    rows = [
        [label, *figures(card), card.coverage and f"{card.coverage:.1%}", f"{card.unknown_users:,}"]
        for label, card in ((first, found.first), (second, found.second))
    ]
    if best := best_baseline(found):
        rows.append([baseline_label(found, best[0]), *figures(best[1]), "", ""])
    print_table(["", *(_heading(name, found) for name in names), "coverage", "unknown users"], rows)
    seen = f"; {found.seen_rows:,} left out, since a model was trained on them"
    print(f"Test rows: {found.rows:,}, of {found.users:,} users{'' if found.repeats else seen}.")
    if found.interval and found.difference is not None:
        low, high = found.interval
        better = second if (found.difference > 0) == (found.metric == "ndcg") else first
        verdict = (
            "neither is surely better" if low <= 0 <= high else f"{printable(better)} is better"
        )
        print(
            f"The difference in {_heading(found.metric, found)} is {found.difference:+.4f}, and "
            f"with 95% confidence {low:+.4f} to {high:+.4f}: {verdict}."
        )
    if found.overlap is not None:
        print(f"A user's two lists share {found.overlap:.0%} of their items.")
    _print_loss(found, found.first, printable(first))
    _print_loss(found, found.second, printable(second))


def print_winner(job: Job) -> None:
    """Print a search's winner beside the defaults of `fit` and the baselines."""
    winner = next((trial for trial in job.trials if trial.won), None)
    if winner:
        rows = {f"winner (trial {winner.number})": winner.metrics}
        if default := next((trial for trial in job.trials if trial.is_default), None):
            rows["defaults of fit"] = default.metrics
        users = winner.metrics.users
        whose = "histories' next" if job.spec.next else "users' held-back"
        print(f"{len(job.trials)} trials, measured on {users:,} {whose} entries:")
        _print_metrics(winner.metrics, rows)
        _print_loss(winner.metrics, winner.metrics, "The winner")


def print_learning(found: Learning, *, has_holdout: bool) -> None:
    """Print what `learn` decided, its model beside the baselines, and what each signal adds."""
    print(
        f"The events have {'an' if found.order else 'no'} order and "
        f"{'' if found.baskets else 'no '}baskets. "
        f"Repeats {'count' if found.repeats else 'do not count'}."
    )
    print(f"The ranker learnt to foretell {found.question}, from {found.queries:,} examples.")
    if found.rule:
        print(f"They were too few to beat a simple rule, so it ranks by the signal {found.rule}.")
    if found.metrics:
        users = counted(found.metrics.users, "user")
        print(f"On held-out events of {users} that it did not learn from:")
        _print_metrics(found.metrics, {"model": found.metrics})
        _print_loss(found.metrics, found.metrics, "The model")
        if found.metrics.users < _FEW_USERS:
            advice = "Go by the holdout below" if has_holdout else "--holdout 0.1 measures more"
            print(f"With so few users these figures are mostly chance. {advice}.")
    if gains := [(each.name, each.gain) for each in found.signals if each.gain is not None]:
        rows = ([name, f"{gain:+.1%}"] for name, gain in sorted(gains, key=lambda each: -each[1]))
        print_table(["signal", "adds to ndcg"], rows)


def describe_trial(trial: Trial) -> str:
    found = trial.metrics
    name = _SHOWN[found.goal or "ranking"][0]
    varied = (
        f"{key}={value}" for key, value in trial.options.items() if key not in _SAME_IN_ALL_TRIALS
    )
    options = "the defaults of fit" if trial.is_default else " ".join(varied)
    options += f", cut from rank {trial.cut_from}" if trial.cut_from else ""
    figure = f"{_heading(name, found)} {getattr(found, name):.4f}"
    return f"Trial {trial.number:>2}: {figure} in {trial.seconds:4.1f} s, {options}"


def fit_line(files: list[str], out: Path, options: Mapping[str, Any]) -> str:
    """Return the command that trains with these options, quoted for a shell."""
    words = ["coded-als", "fit", *map(_as_argument, files)]
    for name, value in {**options, "out": out}.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif value is not None:
            for each in value if isinstance(value, list) else [value]:
                words += [f"--{flag}", str(each)]
    return " ".join(map(_quoted, words))


def _as_argument(file: str) -> str:
    if is_remote(file):
        return without_password(file)
    return f"./{file}" if file.startswith("-") and file != "-" else file


def _quoted(word: str) -> str:
    """Return a word as a shell takes it, with no control character that a terminal would obey."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = printable(word.replace("\\", "\\\\")).replace("'", "\\'")
    return f"$'{escaped}'"


def _print_loss(found: Evaluation | Comparison, own: Metrics, who: str) -> None:
    if loss := describe_loss(found, own, who):
        print(f"{loss}.")


def _print_metrics(found: Evaluation, models: Mapping[str, Metrics]) -> None:
    # A job stored by the first release does not say which metrics suit it.
    names = _SHOWN.get(found.goal or "", list(Metrics.model_fields))
    rules = {"popular": found.popular} | (found.baselines if found.goal == "ranking" else {})
    labels = (baseline_label(found, name) if found.goal else "baseline" for name in rules)
    rows = {**models, **dict(zip(labels, rules.values(), strict=True))}
    figures = (
        [label, *(getattr(metrics, name) for name in names)] for label, metrics in rows.items()
    )
    cells = (
        [f"{cell:.4f}" if isinstance(cell, float) else cell for cell in row] for row in figures
    )
    print_table(["", *(_heading(name, found) for name in names)], cells)


def _heading(name: str, found: Evaluation | Comparison) -> str:
    return name if name in _SHOWN["rating"] else f"{name}@{found.k}"
