"""The command that starts, reports on and stops an experiment."""

from typing import Annotated

import typer

from coded_als._cli.flags import Json, Url
from coded_als._client import Client
from coded_als._terminal.output import print_json, print_table, say
from coded_als.api import Experiment
from coded_als.base.errors import CodedALSError


def experiment(
    name: Annotated[str, typer.Argument(help="The name whose users are split.")],
    model: Annotated[
        str | None, typer.Argument(help="Start one with this other model, by its name or its id.")
    ] = None,
    share: Annotated[
        float | None, typer.Option(help="The share of users who get it. By default half.")
    ] = None,
    stop: Annotated[bool, typer.Option("--stop", help="Report a last time, and end it.")] = False,
    url: Url = None,
    json: Json = False,
) -> None:
    """Try another model on a share of the users, or report which of the two sells more.

    Example: `coded-als experiment shop trial --share 0.1`
    """
    if model and stop:
        raise CodedALSError("give a model to start an experiment, or --stop to end one")
    if share is not None and not model:
        raise CodedALSError("--share goes with the other model, as in `experiment shop trial`")
    with Client(url) as client:
        if model:
            report = client.start_experiment(name, model, 0.5 if share is None else share)
        else:
            report = client.experiment(name)
        print_json(report) if json else _print_report(report)
        if stop:
            client.stop_experiment(name)
            say(f"The experiment has ended. All users get the model of {name}.")


def _print_report(report: Experiment) -> None:
    rows = (
        (
            label,
            arm.model,
            f"{arm.share:.0%}",
            *(f"{count:,}" for count in (arm.users, arm.takers, arm.events)),
            "" if arm.events_per_user is None else f"{arm.events_per_user:.4f}",
        )
        for label, arm in zip((report.name, report.model), report.arms, strict=True)
    )
    print_table(["arm", "model", "share", "users", "takers", "events", "for each user"], rows)
    if report.interval:
        low, high = report.interval
        print(f"The difference is {report.difference:+.4f} (95%: {low:+.4f} to {high:+.4f}).")
    for warning in report.warnings:
        say(f"warning: {warning}")
    print(f"The winner is {report.winner}." if report.winner else "There is no sure winner yet.")
